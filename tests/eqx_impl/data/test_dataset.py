import numpy as np
import pytest

from eqx_impl import InputError
from eqx_impl.data import from_arrays
from eqx_impl.data.dataset import prepare
from eqx_impl.data.options import DataOptions

ROW_NUMBERS = np.arange(200.0)[:, None]
SORTED_LABELS = np.repeat([3, 7, 20], [100, 50, 50])


def rows(split):
    return split.inputs[:, 0].astype(int).tolist()


def test_the_split_follows_the_seed_and_the_classes_and_loses_nothing():
    source = from_arrays(ROW_NUMBERS, SORTED_LABELS)
    data, same, other = (prepare(source, DataOptions(seed=s, scaling="none")) for s in (0, 0, 1))
    assert data.encoding.classes == ("3", "7", "20")
    assert np.bincount(data.test.targets).tolist() == [20, 10, 10]
    assert np.bincount(data.validation.targets).tolist() == [8, 4, 4]
    assert sorted(row for split in data[:3] for row in rows(split)) == list(range(200))
    assert rows(data.test) == rows(same.test) != rows(other.test)


def test_validation_is_the_first_tenth_unless_the_data_is_sorted_by_class():
    options, mixed = DataOptions(scaling="none"), np.arange(200) % 3
    data = prepare(from_arrays(ROW_NUMBERS, mixed, ROW_NUMBERS, mixed), options)
    assert rows(data.validation) == list(range(20))
    data = prepare(from_arrays(ROW_NUMBERS, SORTED_LABELS, ROW_NUMBERS, SORTED_LABELS), options)
    assert np.bincount(data.validation.targets).tolist() == [10, 5, 5]


def test_columns_are_standardised_on_the_training_split_alone():
    x = np.column_stack([1e9 + ROW_NUMBERS, np.full(200, 0.1)])
    data = prepare(
        from_arrays(x, SORTED_LABELS, x + np.array([1000, 0]), SORTED_LABELS), DataOptions()
    )
    assert data.train.inputs.mean(axis=0) == pytest.approx([0, 0], abs=1e-6)
    assert data.train.inputs.std(axis=0) == pytest.approx([1, 0], abs=1e-6)
    assert data.test.inputs[:, 0].min() > 10


def test_one_hot_targets_are_classes():
    assert (
        prepare(
            from_arrays(ROW_NUMBERS, np.eye(4)[np.arange(200) % 4]), DataOptions()
        ).encoding.outputs
        == 4
    )


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ((ROW_NUMBERS, SORTED_LABELS, ROW_NUMBERS[:2], [3, 4]), "sample 2: the class '4'"),
        ((ROW_NUMBERS, SORTED_LABELS, np.ones((2, 3)), [3, 7]), "3 inputs per sample"),
        ((ROW_NUMBERS[:2], [0, 1]), "too few"),
    ],
)
def test_data_that_cannot_be_used_is_refused(arrays, message):
    with pytest.raises(InputError, match=message):
        prepare(from_arrays(*arrays), DataOptions())
