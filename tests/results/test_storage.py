import math

from arcompare import Result
from arcompare.results.answer import write_answer


def test_a_part_s_infinite_kl_loads_as_a_number_and_its_name_as_text(tmp_path):
    part = {"name": "inf", "tv": 0.5, "low": 0.4, "high": 0.6, "kl": math.inf}
    result = Result(0.5, 0.4, 0.6, 0.1, 0.05, True, "ratio", 2, 0, 9, 18, layers=[part])
    write_answer(result, tmp_path / "result.json")
    assert Result.load(tmp_path) == result
