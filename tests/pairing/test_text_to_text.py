"""Encoder-decoder models through `compare`, against enumeration by plain passes."""

import copy
from functools import partial

import peft
import pytest
import torch
import transformers as tf

import arcompare
from arcompare import InputError, compare
from tests import tiny
from tests.tiny_inputs import after_encoder, closing_tokenizer, distance, text_to_text

TEXTS = ["a b c", "c"]
WORK = {"prompts": TEXTS, "length": 2}
EXACT = WORK | {"estimator": "exact"}


def side(model, words=None, **settings):
    return tiny.side(model, words or closing_tokenizer(), **settings)


def reading(model, text, start=None, words=None):
    ids = torch.tensor([(words or closing_tokenizer()).encode(text)])
    return after_encoder(model, {"input_ids": ids}, start or [model.config.decoder_start_token_id])


def truth(a, b, start=None, length=2):
    pairs = [(reading(a, x, start), reading(b, x, start)) for x in TEXTS]
    return pytest.approx(distance(pairs, length), abs=1e-5)


@pytest.fixture(scope="module")
def barts():
    return text_to_text("bart", 0), text_to_text("bart", 1)


@pytest.mark.parametrize(
    "family", ["bart", *(pytest.param(x, marks=pytest.mark.real) for x in ("t5", "m2m_100"))]
)
def test_the_prompt_goes_to_the_encoder(family, tmp_path):
    a, b = text_to_text(family, 0), text_to_text(family, 1)
    folder = tiny.save(a, tmp_path, closing_tokenizer())
    result = compare(folder, side(b), **EXACT | {"length": 3})
    assert result.tv == truth(a, b, length=3)
    assert not result.notices
    assert result.sides[0]["prompt"].startswith("<s> a b c </s> → ")


def test_each_family_begins_with_its_own_token(barts):
    other = text_to_text("t5", 0)
    result = compare(side(barts[0]), side(other), **EXACT)
    assert result.tv == truth(barts[0], other)
    assert ("decoder's start", "</s>", "<unk>", True) in [
        (*x.values(),) for x in result.differences
    ]


@pytest.mark.parametrize(
    "how",
    [
        {"estimator": "ratio", "epsilon": 0.05},
        {"estimator": "sandwich", "access": "samples", "epsilon": 0.2},
        {"estimator": "distestimate", "epsilon": 0.5, "length": 1},
    ],
    ids=lambda how: how["estimator"],
)
def test_the_estimators_hold_the_distance(barts, how):
    result = compare(*map(side, barts), **WORK | how, delta=0.001)
    assert result.low <= truth(*barts, length=result.length).expected <= result.high
    assert result.converged


def test_a_forced_first_token_is_part_of_the_prompt_for_both(barts):
    a, b = map(copy.deepcopy, barts)
    a.generation_config.forced_bos_token_id = 0
    result = compare(side(a), side(b), **EXACT)
    assert result.tv == truth(a, b, start=[1, 0])
    assert "forced_bos_token_id" in result.notices[0]


def as_generated(model, text, length, given=()):
    """`generate` gives the scores, while it is held to the tokens so far."""
    ids = torch.tensor([closing_tokenizer().encode(text)])

    def logits(tokens):
        seen, wanted = [], (*given, *tokens)

        def hold(so_far, scores):
            seen.append(scores[0].clone())
            token = wanted[len(seen) - 1] if len(seen) <= len(wanted) else 1
            return torch.full_like(scores, -1e9).index_fill_(1, torch.tensor(token), 0)

        forced = {"forced_bos_token_id": given[0]} if given else {}
        model.generate(ids, max_new_tokens=length + len(given), logits_processor=[hold], **forced)
        return seen[len(wanted)]

    return logits


def test_as_used_the_processors_read_the_decoder_and_the_encoder_as_in_generate(barts):
    a, b = map(copy.deepcopy, barts)
    own = {"do_sample": True, "top_k": 0, "forced_bos_token_id": 0}
    a.generation_config.update(**own, min_length=3, repetition_penalty=2.0)
    b.generation_config.update(**own, encoder_repetition_penalty=2.0, begin_suppress_tokens=[4])
    pairs = [[as_generated(model, x, 3) for model in (a, b)] for x in TEXTS]
    result = compare(side(a), side(b), **EXACT | {"length": 3}, as_used=True)
    assert result.tv == pytest.approx(distance(pairs, 3), abs=1e-5)


def test_an_adapter_is_loaded_onto_both_stacks(barts, tmp_path):
    config = peft.LoraConfig("SEQ_2_SEQ_LM", target_modules=["v_proj"], init_lora_weights=False)
    tuned = peft.get_peft_model(copy.deepcopy(barts[0]), config).eval()
    tuned.save_pretrained(tmp_path / "adapter")
    base, expected = (
        tiny.save(barts[0], tmp_path / "base", closing_tokenizer()),
        truth(barts[0], tuned),
    )
    assert expected.expected > 0.01
    assert compare(base, {"path": base, "adapter": tmp_path / "adapter"}, **EXACT).tv == expected
    assert compare(side(tuned.get_base_model()), side(tuned), **EXACT).tv == expected


def test_half_precision_has_its_rounding_floor(barts):
    result = compare(side(barts[0]), side(copy.deepcopy(barts[0]).bfloat16()), **WORK)
    assert 0 < result.rounding_floor < 0.1


def test_a_causal_lm_continues_the_prompt_that_the_other_side_encodes(barts):
    causal = tiny.model("gpt2", 0)

    def continuing(text, tokens):
        return causal(torch.tensor([[*tiny.tokenizer().encode(text), *tokens]])).logits[0, -1]

    pairs = [(reading(barts[0], x), partial(continuing, x)) for x in TEXTS]
    result = compare(side(barts[0]), side(causal), **EXACT)
    assert result.tv == pytest.approx(distance(pairs, 2), abs=1e-5)


def test_in_bytes_against_a_causal_lm():
    """Each token is one letter, so the distance between texts is that between tokens."""
    from tokenizers import Tokenizer, decoders, models

    def letters(order):
        core = Tokenizer(models.BPE({x: i for i, x in enumerate(["<s>", "</s>", *order])}, []))
        core.decoder = decoders.Fuse()
        return tf.PreTrainedTokenizerFast(tokenizer_object=core, bos_token="<s>", eos_token="</s>")

    a, b, words = text_to_text("bart", 0), tiny.model("gpt2", 0), letters("abcdef")
    a.final_logits_bias[0, 0] = -99  # <s> would be spelled out
    pair = (
        reading(a, "abc", words=words),
        lambda tokens: b(torch.tensor([[2, 3, 4, *tokens]])).logits[0, -1],
    )
    how = {"unit": "bytes", "epsilon": 0.04, "delta": 0.001}
    result = compare(side(a, words), side(b, words), prompts=["abc"], length=2, **how)
    assert result.low <= distance([pair], 2) <= result.high < result.low + 0.1


HELD_OUT = [{"prompt": "a b", "completion": "c a"}, {"prompt": "c c a", "completion": "b"}]


def perplexity(model):
    words, losses = closing_tokenizer(), []
    for record in HELD_OUT:
        ids, labels = (torch.tensor([words.encode(text)]) for text in record.values())
        losses += [model(input_ids=ids, labels=labels).loss.item()] * labels.shape[1]
    return pytest.approx(torch.tensor(losses).mean().exp().item(), rel=1e-4)


def test_held_out_targets_are_scored_as_labels(barts):
    figures = compare(*map(side, barts), **EXACT, texts=HELD_OUT).text_figures
    assert figures["reference_perplexity"]["value"] == perplexity(barts[0])
    assert figures["candidate_perplexity"]["value"] == perplexity(barts[1])
    with pytest.raises(InputError, match="has no answer"):
        compare(*map(side, barts), **EXACT, texts=["a b c"])


def test_a_recording_stands_in_for_the_model(barts, tmp_path):
    arcompare.record(side(barts[0]), output=tmp_path, sequences=600, texts=HELD_OUT, **WORK)
    result = compare(tmp_path, side(barts[1]), epsilon=0.08, delta=0.001)
    assert result.low <= truth(*barts).expected <= result.high < result.low + 0.2
    assert result.text_figures["reference_perplexity"]["value"] == perplexity(barts[0])
    assert result.text_figures["candidate_perplexity"]["value"] == perplexity(barts[1])
    assert "0 by construction" in compare(tmp_path, side(barts[0]), epsilon=0.1).zero_because


def test_a_run_goes_on_only_with_the_same_encoder(barts, tmp_path):
    run = partial(compare, side(barts[0]), **WORK, behaviours={"b": "b"}, epsilon=0.1)
    run(side(barts[1]), output=tmp_path, max_sequences=20)
    resumed, whole = run(side(barts[1]), output=tmp_path), run(side(barts[1]))
    assert (resumed.tv, resumed.behaviours[0]["shift"]) == pytest.approx(
        (whole.tv, whole.behaviours[0]["shift"]), abs=1e-5
    )
    with pytest.raises(InputError, match="holds another run"):
        run(side(barts[1], tiny.tokenizer()), output=tmp_path)


def nllb_tokenizer():
    words = {x: i for i, x in enumerate(["<s>", "</s>", "<pad>", "<unk>", "▁", "a"])}
    codes = ["eng_Latn", "deu_Latn"]
    return tf.NllbTokenizer(words, [], mask_token=None, additional_special_tokens=codes)


def test_a_translator_is_told_its_languages():
    words = nllb_tokenizer()
    a, b = (text_to_text("m2m_100", seed, vocab_size=len(words)) for seed in (0, 1))
    run = partial(compare, side(a, words), side(b, words), **EXACT | {"prompts": ["a a"]})
    english, german = words.convert_tokens_to_ids(["eng_Latn", "deu_Latn"])

    def expected(source, target):
        features = {"input_ids": torch.tensor([[source, 4, 5, 4, 5, 1]])}
        pair = [after_encoder(model, features, [1, target]) for model in (a, b)]
        return pytest.approx(distance([pair], 2), abs=1e-5)

    assert run(language="deu_Latn:eng_Latn").tv == expected(german, english)
    assumed = run(language="deu_Latn")
    assert assumed.tv == expected(english, german)
    assert "marks the prompts as eng_Latn" in assumed.notices[0]
    with pytest.raises(InputError, match="the reference must be told its language"):
        run()
    with pytest.raises(InputError, match="does not know 'de'; try deu_Latn"):
        run(language="de")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"prompts": None}, "needs a prompt"),
        (
            {"prompts": ["a " * 40]},
            "prompt 1 takes 42 tokens, past the 32 that the reference's enc",
        ),
        ({"length": 32}, "past the reference's context of 32"),
        ({"language": "de"}, "language does not apply"),
    ],
)
def test_what_cannot_be_fed_is_refused(barts, settings, cause):
    with pytest.raises(InputError, match=cause):
        compare(*map(side, barts), **WORK | settings)


@pytest.mark.real
def test_the_callback_looks_at_a_model_under_seq2seq_trainer(barts, tmp_path):
    model = copy.deepcopy(barts[0])
    callback = arcompare.DriftCallback(**WORK, every=3, epsilon=0.1, delta=0.001)
    arguments = tf.Seq2SeqTrainingArguments(
        tmp_path, max_steps=3, learning_rate=0.03, save_strategy="no", use_cpu=True, report_to=[]
    )
    rows = [{"input_ids": [0, 3, 4, 1], "labels": [5, 5, 1]}] * 8
    tf.Seq2SeqTrainer(
        model,
        arguments,
        train_dataset=rows,
        processing_class=closing_tokenizer(),
        callbacks=[callback],
        data_collator=tf.default_data_collator,
    ).train()
    expected = truth(barts[0], model.eval()).expected
    assert 0.05 < callback.result.low <= expected <= callback.result.high


def test_mbart_begins_with_the_language_itself():
    words = tf.MBartTokenizer()
    a, b = (text_to_text("bart", seed, vocab_size=len(words)) for seed in (0, 1))
    how = {"prompts": [[3, 2]], "length": 1, "estimator": "exact", "language": "en_XX:ro_RO"}
    start = [words.convert_tokens_to_ids("ro_RO")]
    pair = [after_encoder(model, {"input_ids": torch.tensor([[3, 2]])}, start) for model in (a, b)]
    assert compare(side(a, words), side(b, words), **how).tv == pytest.approx(
        distance([pair], 1), abs=1e-5
    )


def test_marian_is_told_its_language_in_the_text(barts):
    words = tiny.tokenizer([*tiny.WORDS[:6], ">>fra<<", ">>deu<<"], frame="$A </s>")
    words.supported_language_codes = [">>fra<<", ">>deu<<"]
    run = partial(
        compare, *(side(x, words) for x in barts), **EXACT | {"prompts": ["a", ">>fra<< b"]}
    )
    pairs = [
        [reading(model, x, words=words) for model in barts] for x in (">>deu<< a", ">>fra<< b")
    ]
    assert run(language="deu").tv == pytest.approx(distance(pairs, 2), abs=1e-5)
    with pytest.raises(InputError, match="must be told its language, as in language=fra"):
        run()
