import numpy as np

from fairprice_r.data.bands import Bands


def test_bands_have_equal_weight_and_not_equal_counts():
    values = np.array([1.0, 2, 3, 4, 5, 6])
    bands = Bands.learn(values, np.array([3.0, 1, 1, 1, 1.5, 1.5]), count=3)
    assert bands.labels == ("1", "2 to 4", "5 to 6")
    assert bands.codes(np.array([0, 1, 1.5, 4, 4.5, 9, np.nan])).tolist() == [0, 0, 1, 1, 2, 2, -1]


def test_close_bands_get_labels_of_their_own():
    bands = Bands.learn(np.array([1.0000001, 1.0000002]), np.ones(2), count=2)
    assert bands.labels == ("1.0000001", "1.0000002")
