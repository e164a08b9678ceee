"""Each side as people run it. The truth is the law of `generate`, from its processed scores."""

import itertools
import json
from pathlib import Path
from unittest import mock

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, GenerationConfig, LogitsProcessorList

from arcompare import InputError, Result, compare, record
from arcompare.system.files import shipped
from tests import tiny, truth

LENGTH, PROMPT = 3, (0, 3, 4)
ASKED = {"prompts": ["a b"], "length": LENGTH, "as_used": True}
EXACT = ASKED | {"estimator": "exact"}
SURE = ASKED | {"delta": truth.FALSE_ALARM, "epsilon": 0.06}
SAMPLES = {"do_sample": True, "eos_token_id": 1, "pad_token_id": 1}


def model(seed=0, **defaults):
    net = tiny.model("llama", seed)
    net.generation_config = GenerationConfig(**SAMPLES | defaults)
    return net


def generated(net, prompt=PROMPT, **given):
    """Every prefix is forced through one call, and the scores are read after all its processors."""
    ends = given.get("eos_token_id", net.generation_config.eos_token_id)
    samples = given.get("do_sample", net.generation_config.do_sample)
    forced, after = torch.tensor([*itertools.product(range(8), repeat=LENGTH)]), {}

    def force(ids, scores):
        step = ids.shape[1] - len(prompt)
        probs = scores.double().softmax(1) if samples else torch.eye(8)[scores.argmax(1)]
        after.update(zip(map(tuple, forced[:, :step].tolist()), probs.tolist(), strict=True))
        return torch.full_like(scores, -torch.inf).scatter(1, forced[:, step, None], 0)

    def then_force(*arguments, **named):
        return LogitsProcessorList(
            [*type(net)._get_logits_processor(net, *arguments, **named), force]
        )

    with mock.patch.object(net, "_get_logits_processor", then_force):
        ids = torch.tensor([prompt] * len(forced))
        net.generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=LENGTH, **given)
    ends = [] if ends is None else ends if isinstance(ends, list) else [ends]
    return truth.enumerate_sequences(lambda prefixes: [after[x] for x in prefixes], LENGTH, ends)


def exactly(value):
    return pytest.approx(value, abs=1e-5)


@pytest.fixture(scope="module")
def plain():
    return generated(model())


@pytest.mark.parametrize(
    "defaults",
    [
        {"repetition_penalty": 1.6, "temperature": 0.7, "top_k": 4},
        {"suppress_tokens": [5], "begin_suppress_tokens": [3, 4], "top_p": 0.8},
        {"bad_words_ids": [[4, 5], [6]], "sequence_bias": [[[3], 1.5]], "min_p": 0.3},
        {"no_repeat_ngram_size": 2, "min_new_tokens": 2, "typical_p": 0.7},
        {"forced_eos_token_id": 1, "min_length": 4, "eta_cutoff": 0.2},
        {"exponential_decay_length_penalty": (0, 2.0), "epsilon_cutoff": 0.1},
        {"encoder_repetition_penalty": 1.5, "encoder_no_repeat_ngram_size": 2, "top_k": 4},
        {"do_sample": False, "repetition_penalty": 3.0},
        {"do_sample": False},
        {"eos_token_id": [1, 4], "top_k": 5},
        {"eos_token_id": None, "top_k": 5},
    ],
    ids=lambda defaults: "-".join(defaults),
)
def test_generation_defaults_are_measured_and_else_named(defaults, plain):
    want = truth.distance(plain, generated(other := model(**defaults)))
    sides = tiny.side(model()), tiny.side(other)
    result = compare(*sides, **EXACT)
    assert want > 0.01
    assert (result.tv, result.notices) == (exactly(want), [])
    said = " ".join(compare(*sides, **EXACT | {"as_used": False}).notices)
    assert all(key.replace("eos_token_id", "stop ids") in said or key in said for key in defaults)


MIXED = {"eos_token_id": [1, 4], "repetition_penalty": 1.5, "min_new_tokens": 1, "top_k": 4}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    root, nets = tmp_path_factory.mktemp("exported"), (model(**MIXED), model(eos_token_id=[1, 5]))
    folders = [tiny.save(net, root / str(i)) for i, net in enumerate(nets)]
    return folders, truth.distance(*map(generated, nets))


@pytest.mark.parametrize(
    "more",
    [{}, {"estimator": "distestimate", "epsilon": 0.5, "delta": 0.01}, {"behaviours": "stops"}],
)
def test_the_estimators_cover_it(exported, more):
    folders, want = exported
    assert truth.covers(compare(*folders, **SURE | more), want)


@pytest.mark.parametrize("order", [1, -1])
def test_a_recording_keeps_its_own_and_leaves_the_other_side_its_own(exported, order, tmp_path):
    (first, second), want = exported
    recording = record(first, tmp_path, sequences=1500, **ASKED)
    result = compare(*[recording, second][::order], delta=truth.FALSE_ALARM, epsilon=0.06)
    assert truth.covers(result, want)
    assert result.high - result.low < 0.15


def test_a_recording_that_was_not_made_so_is_refused(folders, tmp_path):
    with pytest.raises(InputError, match="as_used is True, but the recording was made with False"):
        compare(record(folders[0], tmp_path, length=1, sequences=2), folders[1], as_used=True)


def test_in_bytes():
    """One token's bytes, of two models that differ only in what they suppress."""
    home = shipped("models") / "base"
    words, nets = AutoTokenizer.from_pretrained(home), []
    for banned in (None, [i for i in range(len(words)) if words.decode([i]).startswith(" t")]):
        nets.append(AutoModelForCausalLM.from_pretrained(home))
        nets[-1].generation_config.update(do_sample=True, top_k=0, begin_suppress_tokens=banned)
    with torch.no_grad():
        p = nets[0](torch.tensor([words.encode("My love is")])).logits[0, -1].softmax(-1)
    # The two differ in the first token alone, so no length can show more than its banned mass.
    sides = (tiny.side(net, words) for net in nets)
    result = compare(*sides, **SURE | {"prompts": ["My love is"], "unit": "bytes", "length": 2})
    assert result.low > 0
    assert truth.covers(result, float(p[banned].sum()))


def test_a_setting_that_the_user_gives_wins_even_at_its_default():
    first, second = model(temperature=0.5, repetition_penalty=1.4), model(do_sample=False)
    given = {"temperature": 1.0, "do_sample": True, "eos_token_id": [5]}
    want = truth.distance(generated(first, **given), generated(second, **given))
    result = compare(tiny.side(first), tiny.side(second), temperature=1.0, stop=[5], **EXACT)
    assert result.tv == exactly(want)
    (notice,) = result.notices
    assert "overrule them: do_sample (true against false), temperature (0.5 against 1.0)" in notice


@pytest.mark.parametrize("as_used", [False, True])
def test_a_stored_config_hides_no_other_model_s_defaults(as_used, plain, cli, tmp_path):
    other = model(temperature=0.5, repetition_penalty=1.4)
    first, second = tiny.save(model(), tmp_path / "a"), tiny.save(other, tmp_path / "b")
    compare(first, first, **EXACT | {"as_used": as_used}, output="before")
    assert cli("before/config.yaml", f"candidate.path={second}", "as_used=true", "output=x")[0] == 0
    assert Result.load("x").tv == exactly(truth.distance(plain, generated(other)))


def test_what_a_recording_overrules_is_named_even_once_it_is_extended(tmp_path):
    first, second = tiny.side(model(temperature=0.5)), tiny.side(model(top_k=3))
    record(first, tmp_path, sequences=2, temperature=0.7, **ASKED)
    record(first, tmp_path, sequences=4, temperature=0.7, top_k=50, **ASKED)
    result = compare(tmp_path, second)
    assert result.sides[1]["policy"].items() >= {"temperature": 0.7, "top_k": 3}.items()
    assert result.notices[0].endswith("overrule them: temperature (0.5 against 1.0)")


def test_a_repetition_penalty_is_a_setting_too(plain):
    want = truth.distance(generated(model(), repetition_penalty=1.5), plain)
    sides = tiny.side(model(), repetition_penalty=1.5), tiny.side(model())
    assert compare(*sides, **EXACT | {"as_used": False}).tv == exactly(want)


@pytest.mark.parametrize(
    ("words", "chat", "prompts", "named"),
    [
        (
            {"template": "<s> system " + tiny.TEMPLATE[4:]},
            True,
            [(0, 6, 3, 4, 5), (0, 7, 6, 3, 4, 5)],
            "chat templates",
        ),
        ({"frame": "$A"}, False, [PROMPT, PROMPT[1:]], "start tokens"),
    ],
)
def test_each_side_reads_the_prompt_its_own_way(words, chat, prompts, named):
    want = truth.distance(*(generated(model(), prompt) for prompt in prompts))
    sides = tiny.side(model()), tiny.side(model(), tiny.tokenizer(**words))
    assert compare(*sides, chat=chat, **EXACT).tv == exactly(want)
    default = compare(*sides, chat=chat, **EXACT | {"as_used": False})
    assert default.tv == 0
    assert any(f"the sides' {named}" in notice for notice in default.notices)


def test_a_difference_that_nobody_listed_is_named_too():
    """A template that differs only on the last of many prompts, and a setting for guidance."""
    picky = tiny.TEMPLATE.replace("{{ m.content }}", "{{ m.content | replace('c', 'a c') }}")
    sides = (
        tiny.side(model()),
        tiny.side(model(1, guidance_scale=2.0), tiny.tokenizer(template=picky)),
    )
    asked = {"prompts": ["a b"] * 40 + ["c"], "chat": True, "length": 1, "epsilon": 0.5}
    template, defaults = compare(*sides, **asked).notices
    assert "would read [… user c c] and the candidate [… user a c c]" in template
    assert "guidance_scale (1 against 2.0)" in defaults


def test_beam_search_is_named_and_left_out():
    beams = model(num_beams=4, length_penalty=2.0)
    (notice,) = compare(tiny.side(beams), tiny.side(model(1)), **EXACT).notices
    assert "no next-token law" in notice
    assert "num_beams (4 against 1)" in notice


def test_an_export_that_lost_its_template_is_not_lent_one_unasked():
    sides = tiny.side(model()), tiny.side(model(), tiny.tokenizer(template=None))
    with pytest.raises(InputError, match="the candidate has no chat template; template=reference"):
        compare(*sides, chat=True, **EXACT)
    assert compare(*sides, chat=True, template="reference", **EXACT).tv == 0


def test_a_run_goes_on_only_as_it_was_begun(exported, cli):
    (first, second), want = exported
    sides = f"reference.path={first}", f"candidate.path={second}", "prompt=a b", "length=3"
    sides += ("epsilon=0.1", "delta=1e-6", "output=out")
    assert cli(*sides, "as_used=true", "max_sequences=20")[0] == 0
    assert "holds another run" in cli(*sides)[2]
    code, _, err = cli("out/config.yaml", "output=out", "max_sequences=1e6")
    assert (code, "going on from the 20 sequences" in err) == (0, True)
    stored = json.loads(Path("out/result.json").read_text())
    assert stored["low"] <= want <= stored["high"]


def test_a_penalty_cannot_be_added_to_a_run_that_had_none(folders, tmp_path):
    compare(*folders, length=1, max_sequences=4, output=tmp_path)
    with pytest.raises(InputError, match=r"reference\.processors was None"):
        compare(*folders, length=1, repetition_penalty=1.2, output=tmp_path)
