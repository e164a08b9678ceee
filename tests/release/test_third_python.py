"""Every name, argument and field that the third release added. None of these cases may change."""

import hashlib
import shutil

import numpy as np
import peft
import pytest
import torch

import arcompare
from arcompare import compare
from tests.release import frozen, frozen_inputs
from tests.release import frozen_third as third
from tests.release.frozen import FIRST, SECOND, SURE, covers
from tests.release.frozen_third import CHATS, IDS, PROMPTS, TEXTS, between, holds_truth
from tests.release.test_python import FIELDS
from tests.release.test_second_python import NEW_FIELDS as SECOND_FIELDS

NEW_FIELDS = """lower_only score_figures from_file zero_because sides differences judgement
    scores_tested groups max_group_tv worst_prompts layers keep media"""
EXACT = {"prompt": "a", "length": 2, "estimator": "exact"}
BOTH = {"prompts": PROMPTS, "length": 2, **SURE}


def truth(*prompts, candidate=SECOND):
    return frozen.distance(FIRST, candidate, prompts or IDS.values(), 2)


def has(part, keys):
    return set(keys.split()) <= part.keys()


def test_every_name_is_exported():
    namespace = {}
    exec("from arcompare import *", namespace)
    assert {"compare_layers", "compare_scores"} <= namespace.keys()


def test_a_result_can_be_built_from_its_fields_in_order():
    names = f"{FIELDS} {SECOND_FIELDS} {NEW_FIELDS}".split()
    made = arcompare.Result(*names)
    assert [getattr(made, name) for name in names] == names


class TestSides:
    def test_a_copy_is_at_zero_for_a_reason(self, tmp_path):
        shutil.copytree(FIRST, tmp_path / "inner")
        result = compare(FIRST, {"path": tmp_path, "subfolder": "inner"}, **EXACT)
        assert (result.tv, result.differences) == (pytest.approx(0, abs=1e-6), [])
        assert result.zero_because
        assert compare(FIRST, SECOND, **EXACT).zero_because is None

    def test_adapters_are_stacked(self, tmp_path):
        merged, folders = frozen.load(FIRST), [tmp_path / "sft", tmp_path / "dpo"]
        torch.manual_seed(0)
        for folder in folders:
            lora = peft.LoraConfig(r=2, target_modules=["v_proj"], init_lora_weights=False)
            adapted = peft.get_peft_model(merged, lora)
            adapted.save_pretrained(folder)
            merged = adapted.merge_and_unload()
        result = compare(FIRST, {"path": FIRST, "adapter": folders}, **EXACT)
        assert result.tv == pytest.approx(truth(IDS["short"], candidate=merged), abs=1e-5)

    def test_a_repetition_penalty_is_for_both_or_for_one(self):
        own = {"path": SECOND, "repetition_penalty": 3}
        result = compare(FIRST, own, **EXACT, repetition_penalty=1.5)
        p = third.law_of_policy(FIRST, IDS["short"], 2, penalty=1.5)
        q = third.law_of_policy(SECOND, IDS["short"], 2, penalty=3)
        assert result.tv == pytest.approx(between(p, q), abs=1e-5)

    def test_a_prefilled_answer_is_continued(self):
        chat = [{"role": "user", "content": "a"}, {"role": "assistant", "content": "bb"}]
        record = {"messages": chat, "continue_final_message": True}
        result = compare(FIRST, SECOND, prompts=[record], length=2, estimator="exact")
        assert result.tv == pytest.approx(truth((*CHATS["short"], 3, 3)), abs=1e-5)

    @pytest.mark.parametrize("as_used", [False, True])
    def test_templates_and_defaults_are_measured_only_as_used(self, as_used, tmp_path):
        base = third.export(FIRST, tmp_path / "base")
        export = third.export(SECOND, tmp_path / "export", "b", temperature=0.5, top_k=3)
        result = compare(base, export, **EXACT, chat=True, as_used=as_used)
        chat = CHATS["short"]
        ids, policy = ((*chat, 3), (0.5, 3)) if as_used else (chat, ())
        q = third.law_of_policy(SECOND, ids, 2, *policy)
        assert result.tv == pytest.approx(between(frozen.law(FIRST, chat, 2), q), abs=1e-5)

        found = {one["what"]: one for one in result.differences}
        for what in ("chat template", "temperature", "top_k"):
            assert has(found[what], "reference candidate")
            assert found[what]["measured"] == as_used
        side = result.sides[1]
        assert has(side, "name access files dtype device bytes prompt prompt_tokens stop_tokens")
        assert (tuple(side["ids"]), side["stop"], side["seen"]) == (ids, [1], True)
        assert side["policy"]["temperature"] == (0.5 if as_used else 1)
        assert (result.template == "own") == as_used


class TestWhere:
    def test_each_group_has_its_distance_and_its_gate(self):
        limit = min(truth(ids) for ids in IDS.values()) / 4
        groups = {"group_field": "kind", "group_epsilon": 0.1, "max_group_tv": limit}
        result = compare(FIRST, SECOND, **BOTH, epsilon=0.2, **groups)
        assert (result.gate, result.max_group_tv) == ("failed", limit)
        assert {group["name"] for group in result.groups} == {*IDS}
        assert "failed" in [group["gate"] for group in result.groups]
        for group in result.groups:
            assert has(group, "tv half_life sequences")
            assert group["prompts"] == 1
            assert holds_truth(group, truth(IDS[group["name"]]))

    def test_the_worst_prompts_are_measured(self):
        result = compare(FIRST, SECOND, **BOTH, epsilon=0.2, worst_prompts=2, group_epsilon=0.1)
        worse, better = result.worst_prompts
        assert worse["tv"] >= better["tv"]
        for prompt in (worse, better):
            kind = [*IDS][prompt["index"]]
            assert has(prompt, "reference_output candidate_output")
            assert prompt["text"] == TEXTS[kind]
            assert holds_truth(prompt, truth(IDS[kind]))
            assert prompt["high"] - prompt["low"] <= 0.2 + 1e-9

    @pytest.mark.parametrize(
        ("by", "part"), [("block", "model.layers.0"), ("module", "model.layers.0.mlp.up_proj")]
    )
    def test_each_layer_has_its_distance(self, by, part):
        result = arcompare.compare_layers(
            reference=FIRST, candidate=SECOND, by=by, **BOTH, epsilon=0.2
        )
        assert {part, "model.embed_tokens"} <= {layer["name"] for layer in result.layers}
        assert result.keep is None
        for layer in result.layers:
            assert has(layer, "tv kl bytes sequences")
            mixed = third.with_parts(FIRST, SECOND, [layer["name"]])
            assert holds_truth(layer, truth(candidate=mixed))

    def test_layers_names_what_to_keep(self):
        changed = third.with_parts(FIRST, SECOND, ["model.layers.0"])
        limit = truth(candidate=changed) / 2
        result = arcompare.compare_layers(FIRST, changed, **BOTH, max_tv=limit)
        keep = result.keep
        assert (result.gate, keep["names"]) == ("failed", ["model.layers.0"])
        assert has(keep, "tv bytes in_place_of_bytes")
        assert keep["low"] == 0 <= keep["high"] <= limit
        for key in ("llm_int8_skip_modules", "ignore"):
            assert "model.layers.0.mlp.up_proj" in keep[key]

    def test_the_callback_logs_each_group(self, tmp_path):
        groups = {"group_field": "kind", "group_epsilon": 0.3, "max_group_tv": 0.999}
        drift = arcompare.DriftCallback(**BOTH, every=2, epsilon=0.3, sequences=200, **groups)
        trainer = frozen.trainer(tmp_path, [drift], max_steps=2, save_strategy="no")
        trainer.train()
        logged = [entry for entry in trainer.state.log_history if "drift/tv" in entry][-1]
        for kind, ids in IDS.items():
            low, tv, high = (logged[f"drift/group_{kind}{end}"] for end in ("_low", "", "_high"))
            assert low <= tv <= high
            assert covers(low, high, truth(ids, candidate=trainer.model.eval()))


def columns(count):
    """The scores of outputs of `second`, under it and under `first`."""
    rows = list(third.rows(count))
    other = [third.scores(FIRST, IDS[row["kind"]], row["token_ids"]) for row in rows]
    return [row["logprobs"] for row in rows], other


class TestScores:
    def test_ragged_rows_give_the_distance_and_the_frameworks_figures(self):
        drawn, other = columns(600)
        result = arcompare.compare_scores(drawn, other)
        assert (result.estimator, result.sequences, result.delta) == ("rows", 600, 0.05)
        sure = arcompare.compare_scores(drawn, other, **SURE)
        assert covers(sure.low, sure.high, truth())
        assert sure.high - sure.low < 0.25

        log_p, log_q = np.concatenate(drawn), np.concatenate(other)
        logs, probs = abs(log_p - log_q), abs(np.exp(log_p) - np.exp(log_q))
        by_row = [abs(np.subtract(*pair)).mean() for pair in zip(drawn, other, strict=True)]
        expected = {
            "kl": (log_p - log_q).mean(),
            "k3_kl": (np.exp(log_q - log_p) - 1 - (log_q - log_p)).mean(),
            "log_diff_mean": logs.mean(),
            "log_diff_max": logs.max(),
            "log_diff_by_row": np.mean(by_row),
            "prob_diff_mean": probs.mean(),
            "prob_diff_max": probs.max(),
        }
        assert {key: result.score_figures[key] for key in expected} == pytest.approx(expected, 1e-4)

    def test_tensors_take_every_argument_by_name(self, tmp_path):
        def padded(rows):
            return torch.tensor([[*row, -7.0][:2] for row in rows])

        drawn, other = map(padded, columns(600))
        limits = {"length": 1, "epsilon": 0.2, "max_tv": 0.01, "output": tmp_path, **SURE}
        result = arcompare.compare_scores(drawn=drawn, other=other, mask=drawn != -7, **limits)
        assert (result.length, result.epsilon, result.gate) == (1, 0.2, "failed")
        assert covers(result.low, result.high, frozen.distance(FIRST, SECOND, IDS.values(), 1))
        assert arcompare.Result.load(tmp_path) == result

    def test_probabilities_in_the_place_of_logs_are_bad_input(self):
        with pytest.raises(arcompare.InputError):
            arcompare.compare_scores([[0.5, 0.25]], [[0.4, 0.3]])


def greedy_truth(prompts):
    return np.mean([third.draw(FIRST, ids, 2) != third.draw(SECOND, ids, 2) for ids in prompts])


COLD = 0.25  # `first` at this temperature is so far from `second` that a few texts show it


def assert_judged(result, prompts):
    """Text is a function of the tokens, so its distance is at most theirs."""
    laws = ((third.law_of_policy(FIRST, x, 2, COLD), frozen.law(SECOND, x, 2)) for x in prompts)
    in_tokens = np.mean([between(p, q) for p, q in laws])
    assert (result.estimator, result.lower_only, result.high) == ("judge", True, 1)
    assert 0 < result.tv == result.low <= in_tokens
    assert has(result.judgement, "guess value tokens suspects best_suspect margin")


class TestFiles:
    @pytest.mark.parametrize("side", ["reference", "candidate"])
    def test_ids_and_scores_give_both_bounds_and_groups(self, side, tmp_path):
        file = third.write(tmp_path / "o.jsonl", third.rows(300))
        sides = (file, FIRST) if side == "reference" else (FIRST, file)
        result = compare(*sides, group_field="kind", **SURE)
        assert (result.estimator, result.from_file, result.stopped) == ("rows", side, "rows")
        assert (result.length, result.lower_only, len(result.groups)) == (2, False, 2)
        assert covers(result.low, result.high, truth())
        assert result.high - result.low < 0.4
        assert all(holds_truth(one, truth(IDS[one["name"]])) for one in result.groups)

    @pytest.mark.parametrize(("count", "gate"), [(200, "undecided"), (1000, "passed")])
    def test_a_gate_passes_only_on_scores_that_were_tested(self, count, gate, tmp_path):
        file = third.write(tmp_path / "o.jsonl", third.rows(count))
        result = compare(FIRST, file, max_tv=0.9)
        assert (result.gate, result.scores_tested["enough"]) == (gate, gate == "passed")
        assert has(result.scores_tested, "replies could_escape")

    @pytest.mark.parametrize("without", [("token_ids", "logprobs"), ("output", "logprobs"), ()])
    def test_text_or_ids_alone_give_a_lower_bound(self, without, tmp_path):
        rows = third.rows(100, without=without, model=FIRST, hidden_temperature=COLD)
        file = third.write(tmp_path / "o.jsonl", rows)
        side = file if without else {"path": file, "access": "text"}
        result = compare(SECOND, side, max_tv=0.99, **SURE)
        assert_judged(result, IDS.values())
        assert result.gate == "undecided"

    def test_greedy_rows_give_both_bounds(self, tmp_path):
        rows = third.rows(100, greedy=True, without=["logprobs"])
        result = compare(FIRST, third.write(tmp_path / "o.jsonl", rows), **SURE)
        assert (result.estimator, result.lower_only) == ("greedy", False)
        assert covers(result.low, result.high, greedy_truth(IDS.values()))
        assert result.high - result.low < 0.6

    def test_a_batchs_results_are_joined_to_its_requests(self, tmp_path):
        body = {"messages": [{"role": "user", "content": "a"}], "max_tokens": 2, "temperature": 1}
        body |= {"logprobs": True, "top_logprobs": 5}
        with frozen.Endpoint() as engine:
            replies = [engine.complete(body) for _ in range(200)]
        requests = [{"custom_id": f"r{i}", "body": body} for i in range(200)]
        results = [
            {"custom_id": f"r{i}", "response": {"status_code": 200, "body": reply}}
            for i, reply in enumerate(replies)
        ]
        file = third.write(tmp_path / "results.jsonl", results[::-1])
        prompts = third.write(tmp_path / "requests.jsonl", requests)
        result = compare(FIRST, file, prompts=prompts, **SURE)
        assert covers(result.low, result.high, truth(CHATS["short"]))
        assert result.high - result.low < 0.4


class TestEndpoints:
    def test_text_is_judged_with_suspects_and_behaviours(self, tmp_path):
        cold = frozen.load(FIRST)
        cold.model.norm.weight.data /= COLD
        cold.save_pretrained(shutil.copytree(FIRST, tmp_path / "cold"))
        with third.TextEndpoint() as endpoint:
            endpoint.model, endpoint.hidden_temperature = FIRST, COLD
            side = {"kind": "openai", "url": endpoint.url, "extra_body": {"user": "me"}}
            asked = {"suspects": [FIRST, tmp_path / "cold"], "behaviours": {"any": "^"}}
            chats = {"chat": True, "chat_template_kwargs": {"opening": "a"}}
            result = compare(SECOND, side, **BOTH, **chats, **asked, max_sequences=50)
        assert endpoint.request["user"] == "me"
        assert_judged(result, [(*chat, 2) for chat in CHATS.values()])
        fits = {one["name"]: one["fit"] for one in result.judgement["suspects"]}
        assert result.judgement["best_suspect"] == max(fits, key=fits.get)
        assert result.judgement["best_suspect"].endswith("cold")
        assert holds_truth(result.behaviours[0], 0)

    def test_an_endpoint_without_scores_is_judged_unasked_and_not_accused(self):
        with third.TextEndpoint() as endpoint:
            side = {"kind": "openai", "url": endpoint.url}
            result = compare(side, SECOND, **BOTH, chat=True, max_sequences=20, max_tv=0.5)
        assert (result.estimator, result.low, result.gate) == ("judge", 0, "undecided")

    def test_greedy_replies_give_both_bounds(self):
        with third.TextEndpoint() as endpoint:
            side = {"kind": "openai", "url": endpoint.url}
            result = compare(FIRST, side, **BOTH, chat=True, temperature=0, epsilon=0.3)
        assert (result.estimator, result.converged, result.lower_only) == ("greedy", True, False)
        assert covers(result.low, result.high, greedy_truth(CHATS.values()))

    def test_scores_give_groups_and_say_how_far_they_were_tested(self):
        with frozen.Endpoint() as endpoint:
            side = {"kind": "openai", "url": endpoint.url}
            limits = {"epsilon": 0.3, "group_epsilon": 0.3, "max_sequences": 200}
            result = compare(FIRST, side, **BOTH, chat=True, group_field="kind", **limits)
        assert not result.scores_tested["enough"]
        assert 0 < result.scores_tested["replies"] <= len(endpoint.seeds)
        assert len(result.groups) == 2
        assert all(holds_truth(one, truth(CHATS[one["name"]])) for one in result.groups)


def loaded(make):
    return [dict(zip(("path", "tokenizer"), make(seed), strict=True)) for seed in (0, 1)]


class TestInputs:
    def test_an_encoder_reads_the_prompt(self):
        sides, ids = loaded(frozen_inputs.t5), [3, 4, 1]
        result = compare(*sides, prompts=[ids], length=2, estimator="exact")
        p, q = (
            frozen_inputs.after_encoder(side["path"], [2], input_ids=torch.tensor([ids]))
            for side in sides
        )
        assert result.tv == pytest.approx(between(p, q), abs=1e-5)

    def test_a_clip_is_heard_in_each_sides_language_and_task(self):
        reference, candidate = loaded(frozen_inputs.whisper)
        candidate |= {"language": "de", "task": "translate"}
        heard = [{"audio": (frozen_inputs.clip(440), frozen_inputs.RATE)}]
        asked = {"language": "en", "task": "transcribe", "length": 2, "estimator": "exact"}
        result = compare(reference, candidate, prompts=heard, **asked)
        expected = frozen_inputs.whispers_distance(440, [(0, 5, 7, 9), (0, 6, 8, 9)])
        assert result.tv == pytest.approx(expected, abs=1e-5)

    def test_a_picture_is_seen_and_shown(self, tmp_path):
        sides, picture, file = loaded(frozen_inputs.llava), frozen_inputs.picture(0), "p.png"
        picture.save(tmp_path / file)
        prompts = third.write(tmp_path / "p.jsonl", [{"image": file, "prompt": "<image> a"}])
        seen = sides[0]["tokenizer"](text="<image> a", images=picture, return_tensors="pt")
        expected = between(*(frozen_inputs.first_token(side["path"], **seen) for side in sides))
        exact = compare(*sides, prompts=prompts, length=1, estimator="exact")
        assert exact.tv == pytest.approx(expected, abs=1e-5)

        result = compare(*sides, prompts=prompts, length=1, epsilon=0.2)
        (shown,) = result.media
        assert has(shown, "name seconds")
        assert (shown["index"], shown["kind"], result.examples[0]["index"]) == (0, "image", 0)
        assert shown["sha256"] == hashlib.sha256((tmp_path / file).read_bytes()).hexdigest()
        assert shown["preview"].startswith("data:image/")
