import pytest
from transformers import GenerationConfig

from arcompare import Result, compare, record
from arcompare.checkpoints import model_cache
from arcompare.report.html import page
from arcompare.report.sides import NONE_DIFFER, UNSEEN, as_text
from tests import tiny
from tests.support import toy_chat


@pytest.fixture(scope="module")
def export(tmp_path_factory):
    net = tiny.model("llama", 1)
    net.generation_config = GenerationConfig(do_sample=True, temperature=0.6, eos_token_id=[1, 5])
    words = tiny.tokenizer(template="<s> system " + tiny.TEMPLATE[4:])
    return tiny.save(net, tmp_path_factory.mktemp("export"), words)


def shown(cli, *arguments):
    code, out, err = cli("inspect", *arguments)
    assert code == 0, err
    return [[" ".join(x.split()) for x in block.splitlines()] for block in out.split("\n\n")], err


@pytest.mark.parametrize("as_used", [False, True])
def test_it_shows_each_side_and_what_differs_without_weights(
    cli, folders, export, as_used, monkeypatch, tmp_path
):
    monkeypatch.setattr(model_cache, "load_pretrained", None)
    sides = f"reference.path={folders[0]}", f"candidate.path={export}", "prompt=a b", "chat=true"
    (reference, candidate, table), err = shown(cli, *sides, f"as_used={as_used}")
    assert {"files model.safetensors", "first prompt <s> user a b c"} <= {*reference}
    assert "as ids 0 6 3 4 5" in reference
    own = {"as ids 0 7 6 3 4 5", "policy temperature=0.6, top_k=50"}
    assert (own if as_used else {"as ids 0 6 3 4 5", "policy temperature=1.0"}) <= {*candidate}
    assert "stops at 1 </s>, 5 c" in candidate
    assert {"policy greedy", "stops at 1 </s>"} <= {*reference} or not as_used
    verdict = "yes" if as_used else "no"
    assert f"stop ids [1] [1, 5] {verdict}" in table
    assert f"temperature 1.0 0.6 {verdict}" in table
    assert any(x.startswith("chat template") and x.endswith(verdict) for x in table)
    assert bool(err) != as_used
    assert not list(tmp_path.iterdir())


def test_the_report_has_the_same_section(cli, folders, export, tmp_path):
    asked = {"prompt": "a b", "length": 2, "candidate.dtype": "bfloat16"}
    sides = f"reference.path={folders[0]}", f"candidate.path={export}"
    _, out, _ = cli("inspect", *sides, *(f"{key}={x}" for key, x in asked.items()))
    candidate = {"path": export, "dtype": "bfloat16"}
    compare(folders[0], candidate, prompt="a b", length=2, epsilon=0.3, output=tmp_path / "o")
    result = Result.load(tmp_path / "o")
    assert as_text(result.sides, result.differences) + "\n" == out
    weights = sum(weight.numel() for weight in tiny.model("llama", 0).parameters())
    assert [side["bytes"] for side in result.sides] == [4 * weights, 2 * weights]
    assert "<td>&lt;s&gt; a b</td>" in (tmp_path / "o/report.html").read_text()


def test_nets_have_little_to_show_and_bad_input_is_refused(cli):
    (reference, _, table), _ = shown(cli, "--config-name", "made")
    assert (reference[0], len(table)) == ("reference: bundled:made-a", 1)
    assert cli("inspect", "length=100000")[0] == 2


def test_what_an_endpoint_does_unseen_is_not_said_to_be_the_same():
    chain = toy_chat.chains()[0]
    with toy_chat.Chat(chain) as chat:
        served = {"kind": "openai", "url": chat.url}
        result = compare(
            toy_chat.local(chain), served, prompt="a", chat=True, length=2, max_sequences=4
        )
    for text in (page(result), " ".join(as_text(result.sides, result.differences).split())):
        assert UNSEEN in text
        assert NONE_DIFFER not in text


def test_a_recording_is_not_taken_for_an_endpoint(cli, folders):
    record(folders[0], output="recorded", length=2, sequences=4)
    blocks, _ = shown(cli, "reference.path=recorded", f"candidate.path={folders[1]}")
    assert blocks[-1] == [NONE_DIFFER]
