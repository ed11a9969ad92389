"""From a model that was fitted elsewhere to a tariff, with no refit.

To add a source, write a module here and list it in `sources.py`. It needs two functions:

- `recognises(model) -> bool`, where `model` is a `Path` or a live object. It must be cheap, and
  must not import the source's library.
- `read(model, request) -> Imported`, which refuses by name whatever it cannot carry over.
"""
