import pytest

from schemas.codec import StoredFormError, pack, unpack

# 40 is the first byte of zstd too.
VALUES = {"short": [40, b"\x28\xb5\x2f\xfd"], "the number 40": 40, "long": list(range(500))}


@pytest.mark.parametrize("name", VALUES)
def test_a_value_reads_back_and_any_cut_or_wrong_size_is_noticed(name):
    data = pack(VALUES[name])
    assert unpack(data, object) == VALUES[name]
    for damaged in (data[:-1], data[:-1] + bytes([data[-1] ^ 1]), data[:2] + b"\7" + data[3:]):
        with pytest.raises(StoredFormError):
            unpack(damaged, object)
