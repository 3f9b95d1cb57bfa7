"""When each shading term starts to train."""

from nerfstudio_relight.methods.bigs.plan import Schedule


def test_the_papers_schedule():
    schedule = Schedule("bigs-paper", 125_000, 0.2, single_view=False)
    terms = [schedule.shading_terms(25_000 + step) for step in (0, 2000, 4000, 6000, 8000, 69_999, 70_000)]
    assert [each.scattering_degree for each in terms] == [0, 1, 2, 3, 4, 4, 4]
    assert [each.indirect_degree for each in terms] == [None] * 6 + [4]
