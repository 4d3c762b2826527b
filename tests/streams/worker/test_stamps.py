from schemas.internal import ContributionQuery, Watermark, WeatherAndPrices
from streams.worker.stamps import StampFilter


def stamps(passed):
    return [one.stamp for one in passed]


def mark(stamp):
    return Watermark(stamp, ["a"], 1)


def test_watermarks_count_from_the_stages_start():
    fresh = StampFilter(100)
    assert stamps(fresh.passed(mark(99), 101) + fresh.passed(mark(100), 101)) == [100]


def test_input_is_never_stamped_ahead_of_the_clock():
    query, fresh = ContributionQuery("p", "a", 1), StampFilter(100)
    assert stamps(fresh.passed(WeatherAndPrices(3700, []), 101)) == [101]
    assert fresh.passed(query, 101) == [query]


def test_a_source_whose_clock_stays_ahead_is_followed_that_much_later(caplog):
    fresh = StampFilter(100)
    passed = {now: stamps(fresh.passed(mark(now + 30), now)) for now in range(100, 170, 10)}
    assert {now: some for now, some in passed.items() if some} == {130: [130], 160: [160]}
    assert caplog.messages == ["results wait: input is stamped 30 s ahead of this clock"]


def test_a_source_whose_clock_is_put_right_takes_back_its_early_watermark():
    fresh = StampFilter(100)
    assert fresh.passed(mark(3700), 100) == []
    assert stamps(fresh.passed(mark(101), 102) + fresh.passed(mark(200), 3701)) == [101, 200]


def test_only_a_real_step_back_counts():
    fresh = StampFilter(100)
    assert [fresh.stepped_back(now) for now in (3700, 3699, 101)] == [False, False, True]
