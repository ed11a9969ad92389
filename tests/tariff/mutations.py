"""Random changes to a tree of JSON or TOML values, and to the arrays of a saved tariff."""

import copy
import io
import json
import zipfile

import numpy as np

ODD = [None, True, 0, -1, 1, 2, 7, 10**6, 10**30, 0.5, -1e308, 1e308, 1e-320, np.nan, np.inf]
ODD += ["", "x", "Age", "Type", "Gender", "unaware", "\ud800", [], [0], [[1.5]], ["x"], {}]
ODD += [{"x": 1}, {"x": []}]


def pick(random, items):
    return items[random.integers(len(items))]


def mutate(random, tree):
    """Change one place, and say which. A random descent favours the structure over long lists."""
    holder, path = tree, []
    while True:
        key = pick(random, list(holder) if isinstance(holder, dict) else range(len(holder)))
        path.append(key)
        value = holder[key]
        if not (value and isinstance(value, dict | list)) or random.random() < 0.12:
            break
        holder = value
    siblings = list(holder.values() if isinstance(holder, dict) else holder)
    choices = [pick(random, ODD), pick(random, ODD), pick(random, siblings)]
    if isinstance(value, list):
        choices += [value[::-1], value[:-1], value[:1], value * 2, [value], []]
    elif isinstance(value, bool):
        choices += [not value] * 2
    elif isinstance(value, int | float):
        choices += [-value, value + 1, value * 10**9, 0]
    elif isinstance(value, str):
        choices += [value + "x", value.upper()]
    if random.random() < 0.15:
        del holder[key]
        return f"{path} deleted"
    holder[key] = copy.deepcopy(pick(random, choices))
    return f"{path} = {ascii(holder[key])[:60]}"


def _mutate_array(random, data):
    array = np.load(io.BytesIO(data))
    if random.random() < 0.5 and array.size:
        array = array.astype(float if array.dtype.kind == "f" else np.int64)
        array.flat[random.integers(array.size)] = pick(
            random, [-1, 0, 1, 3, 2**31, 2**32, -(2**40)]
        )
    else:
        shapes = [array[:-1], array[::-1], array.T, array[None], array.ravel(), array[:0]]
        array = pick(random, [*shapes, array * 0, -array, array.astype(str), array.sum()])
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def mutant(random, members):
    """The bytes of a well-formed zip with one change inside, and a word on the change."""
    members, dice, name = dict(members), random.random(), pick(random, list(members))
    if dice < 0.08:
        data = bytearray(members[name])
        at = random.integers(min(len(data), pick(random, [128, len(data)])))
        data[at] ^= 1 << random.integers(8)
        members[name], change = bytes(data), f"byte {at} of {name}"
    elif dice < 0.2 and name != "tariff.json":
        members[name], change = _mutate_array(random, members[name]), name
    else:
        body = json.loads(members["tariff.json"])
        weighted = [*body, *["models", "premiums"] * 4, "tables", "groups", "features"]
        part = {(key := pick(random, weighted)): body.pop(key)}
        change = mutate(random, part)
        members["tariff.json"] = json.dumps(body | part)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue(), change
