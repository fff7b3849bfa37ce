from nur_async.services import ListRow
from nur_async.services.commissioning.read_rate import ReadRate
from tests.services.test_comparing import passage

A, B, C = b"\xaa\xaa", b"\xbb\xbb", b"\xcc\xcc"


def test_with_a_trigger_each_passage_counts_even_if_it_read_nothing():
    rate = ReadRate([ListRow(2, A), ListRow(3, B)], has_trigger=True)
    shares = list(rate.update([passage(A, B), passage(A, C), passage(), *passage(A).crossings]))
    assert [(one.share, one.strays) for one in shares] == [(1, 0), (0.5, 1), (0, 0)]
    assert [(item.epc, count) for item, count in rate.misses.most_common()] == [(B, 2), (A, 1)]
    assert (rate.passages, rate.complete, list(rate.finish())) == (3, 1, [])
