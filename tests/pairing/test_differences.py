"""What differs between sides is measured, harmless or named. Plain transformers is the judge."""

import copy
import json
import shutil

import peft
import pytest
import torch
import transformers as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from tokenizers import Tokenizer, decoders, models, normalizers, pre_tokenizers, processors

from arcompare import InputError, compare, record
from arcompare.pairing.differences import assumed, every_difference, withholding
from arcompare.runs.planning import make_plan
from arcompare.settings.checking import make_settings
from arcompare.system.notices import collecting
from tests import tiny, truth

TOKENS = ["<s>", "</s>", "<unk>", "<x>", "a", "b", " ", "ab", "ba", ".", "A", "c"]
PROMPTS = ["aba Ac", [{"role": "user", "content": "b<x> a"}]]
ASKED = {"prompts": PROMPTS, "length": 2}
EXACT = ASKED | {"estimator": "exact"}
TEMPLATE = "<s>{% for m in messages %}{{ m.content }}{% endfor %}."
FRAME = {"special_tokens": [("<s>", 0), ("</s>", 1)]}
OVERFLOWS = "overflow of float16"


def bpe(merges=(("a", "b"), ("b", "a"))):
    return models.BPE({x: i for i, x in enumerate(TOKENS)}, list(merges), unk_token="<unk>")


def tokenizer(special=False, rstrip=False, options=(), **parts):
    core = Tokenizer(bpe())
    core.decoder = decoders.Fuse()
    core.post_processor = processors.TemplateProcessing(single="<s> $A", **FRAME)
    core.add_tokens([tf.AddedToken("<x>", special=special, rstrip=rstrip, normalized=False)])
    for name, part in parts.items():
        setattr(core, name, part)
    usual = {"bos_token": "<s>", "eos_token": "</s>", "unk_token": "<unk>"}
    usual["chat_template"] = TEMPLATE
    return tf.PreTrainedTokenizerFast(tokenizer_object=core, **usual | dict(options))


def rewrite(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_bytes()) | changes))


def in_config(**changes):
    return lambda folder: rewrite(folder / "config.json", **changes)


def in_generation(**changes):
    return lambda folder: rewrite(folder / "generation_config.json", **changes)


def in_tokenizer(**changes):
    return lambda folder: tokenizer(**changes).save_pretrained(folder)


def cast(dtype):
    def change(folder):
        tf.AutoModelForCausalLM.from_pretrained(folder).to(dtype).save_pretrained(folder)

    return change


def framed(frame):
    return in_tokenizer(post_processor=processors.TemplateProcessing(single=frame, **FRAME))


CLEAN_UP = {
    "clean_up_tokenization_spaces": True,
    "clean_up_tokenization_spaces_for_bpe_even_though_it_will_corrupt_output": True,
}
# Each with the difference that withholds a pass.
UNMEASURED = {
    "stored dtype": cast(torch.float16),
    "decoding": in_tokenizer(decoder=decoders.Replace("a", "A")),
    "clean-up of spaces": in_tokenizer(options=CLEAN_UP),
    "special tokens": in_tokenizer(special=True),
    "tokens around a prompt": framed("<s> $A </s>"),
    "token_type_ids": in_tokenizer(options={"model_input_names": ["input_ids", "token_type_ids"]}),
    "config: unheard_of": in_config(unheard_of=3),
    "config: sliding_window": in_config(sliding_window=2),  # which a Llama's cache alone heeds
    "unheard_of": in_generation(unheard_of=3),
    "max_new_tokens": in_generation(max_new_tokens=1),
    "cache_implementation": in_generation(cache_implementation="quantized"),
}
HARMLESS = [
    in_config(initializer_range=0.5, attention_dropout=0.1, use_cache=False, pad_token_id=2),
    in_config(max_position_embeddings=128, unsloth_fixed=True, gradient_checkpointing=True),
    in_generation(use_cache=False, pad_token_id=2, output_scores=False),
    in_tokenizer(options={"pad_token": "</s>", "padding_side": "left", "model_max_length": 9}),
    in_tokenizer(options={"pad_token": "[PAD]"}),
    in_tokenizer(decoder=decoders.Sequence([decoders.Fuse()])),
]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    net = tiny.model("llama", 0, len(TOKENS))
    net.generation_config = tf.GenerationConfig(do_sample=True, eos_token_id=1)
    return tiny.save(net, tmp_path_factory.mktemp("source"), tokenizer())


@pytest.fixture(scope="module")
def export(source, tmp_path_factory):
    def changed(*changes):
        folder = shutil.copytree(source, tmp_path_factory.mktemp("export"), dirs_exist_ok=True)
        for change in changes:
            change(folder)
        return folder

    return changed


def planned(reference, candidate, **more):
    """The plan, and its notices."""
    sides = {"reference": reference, "candidate": candidate}
    with collecting() as notices:
        plan = make_plan(make_settings(sides | ASKED | more))
    return plan, notices


def rows(plan):
    return {one.what: one.measured for one in every_difference(plan)}


def names(listed):
    return [text.split(" (")[0] for text in listed]


@pytest.mark.parametrize("what", UNMEASURED)
def test_what_is_not_measured_is_named_and_as_used_withholds_a_pass(source, export, what):
    folder = export(UNMEASURED[what])
    plan, notices = planned(source, folder, as_used=True)
    assert (names(withholding(plan)), assumed(plan), len(notices)) == ([what], [], 1)
    plan, notices = planned(source, folder)
    assert (withholding(plan), assumed(plan), len(notices)) == ([], [what], 1)


def test_the_verdict_heeds_them(source, export):
    half, beams = export(cast(torch.float16)), export(in_generation(num_beams=2))
    for sides, as_used, gate, named in [
        ((source, half), True, "undecided", "stored dtype"),
        ((source, half), False, "passed", "stored dtype"),
        ((beams, beams), True, "passed", "num_beams on both sides"),
    ]:
        result = compare(*sides, as_used=as_used, max_tv=0.1, **EXACT)
        assert (result.gate, named in result.gate_because) == (gate, True)


@pytest.mark.parametrize(
    "lora", [None, peft.LoraConfig(task_type="CAUSAL_LM")], ids=["full", "lora"]
)
def test_an_ordinary_fine_tune_gets_no_notice(export, lora, tmp_path):
    """It is trained in float32 from a base in bfloat16, and is given a token to pad with."""
    base = export(cast(torch.bfloat16))
    net = tf.AutoModelForCausalLM.from_pretrained(base, dtype=torch.float32, use_cache=False)
    words = tf.AutoTokenizer.from_pretrained(base, pad_token="</s>", padding_side="left")
    trainer = tf.Trainer(
        peft.get_peft_model(net, lora) if lora else net,
        tf.TrainingArguments(tmp_path, max_steps=1, use_cpu=True, report_to=[], save_strategy="no"),
        train_dataset=[{"input_ids": [0, 4, 5], "labels": [0, 4, 5]}],
        processing_class=words,
    )
    trainer.train()
    trainer.save_model()
    for as_used in (False, True):
        assert planned(base, tmp_path, as_used=as_used)[1] == []


@pytest.mark.parametrize("what", ["stored dtype", "decoding", "special tokens", "max_new_tokens"])
def test_beside_a_recording_too(source, export, what, tmp_path):
    record(source, tmp_path, sequences=2, as_used=True, **ASKED)
    assert names(withholding(planned(tmp_path, export(UNMEASURED[what]))[0])) == [what]
    assert rows(planned(tmp_path, source)[0]) == {}
    assert rows(planned(tmp_path, export(in_config(rms_norm_eps=0.1)))[0]) == {
        "config: rms_norm_eps": True
    }


def test_a_recording_of_an_export_tells_its_dtype_while_it_has_the_files(source, export, tmp_path):
    half = export(cast(torch.float16))
    for dtype, withheld in [("auto", ["stored dtype"]), ("stored", [])]:
        made = record({"path": half, "dtype": dtype}, tmp_path / dtype, sequences=2, **ASKED)
        assert assumed(planned(source, made)[0]) == withheld
    assert rows(planned(half, tmp_path / "auto")[0]) == {}
    for name in ("run.json", "config.yaml"):
        (tmp_path / "auto" / name).unlink()
    assert rows(planned(source, tmp_path / "auto")[0]) == {}


@pytest.mark.parametrize("change", HARMLESS)
def test_what_training_and_saving_change_is_harmless(source, export, change):
    plan, notices = planned(source, export(change), as_used=True)
    assert (notices, rows(plan).keys() - {"vocabulary"}) == ([], set())


def test_bfloat16_is_named_without_a_notice_and_measured_as_stored(source, export):
    half = export(cast(torch.bfloat16))
    plan, notices = planned(half, source, as_used=True)
    assert (withholding(plan), notices) == (["stored dtype (dtype=stored measures that)"], [])
    for dtype in ("stored", "float32"):
        plan, _ = planned({"path": half, "dtype": dtype}, source, as_used=True)
        assert (withholding(plan), rows(plan)) == ([], {"stored dtype": dtype == "stored"})


def test_an_overflow_is_found_though_both_sides_are_in_float16(export):
    def inflate(folder):
        net = tf.AutoModelForCausalLM.from_pretrained(folder)
        net.model.layers[0].post_attention_layernorm.weight.data.fill_(1000)
        assert net(torch.tensor([[0, 4]])).logits.isnan().any()
        net.save_pretrained(folder)

    sound, broken = export(cast(torch.float16)), export(cast(torch.float16), inflate)
    for candidate, found in [(sound, []), (broken, [OVERFLOWS])]:
        plan, _ = planned(sound, candidate, as_used=True)
        with collecting() as notices:
            plan.load()
        assert names(withholding(plan)) == found
        assert ["candidate is stored in float16" in x for x in notices] == [True] * len(found)


def test_an_encoding_that_no_prompt_meets_is_named_and_withholds_only_in_doubt(source, export):
    folder = export(in_tokenizer(rstrip=True))
    plan, (notice,) = planned(source, folder, prompts=["ab"], as_used=True)
    assert (rows(plan), withholding(plan)) == ({"encoding": False}, [])
    assert "split some text differently" in notice
    many = ["ab"] * 1001 + ["<x> a"] + ["ab"] * 3
    assert assumed(planned(source, folder, prompts=many)[0]) == ["encoding"]
    assert rows(planned(source, folder, prompts=many, as_used=True)[0]) == {"encoding": True}


def test_a_side_without_a_template_keeps_its_own_tokenizer_for_text(source, export):
    lower = in_tokenizer(normalizer=normalizers.Lowercase(), options={"chat_template": None})
    folder = export(lambda folder: (folder / "chat_template.jinja").unlink(), lower)
    plan, _ = planned(source, folder, prompts=["A"], as_used=True, unit="bytes")
    assert [plan.first_prompt(side).ids for side in (0, 1)] == [(0, 10), (0, 4)]


def test_a_default_that_is_overruled_or_idle_is_not_called_measured(source, export):
    warm = export(in_generation(temperature=0.5, eos_token_id=[1, 9]))
    for as_used in (False, True):
        plan, (notice,) = planned(source, warm, temperature=0.7, stop=[1], as_used=as_used)
        assert rows(plan) == {"temperature": False, "stop ids": False}
        assert notice.endswith("overrule them: temperature (1.0 against 0.5)")
        assert withholding(plan) == assumed(plan) == []
    greedy = [export(in_generation(do_sample=False, top_p=x)) for x in (1.0, 0.5)]
    plan, (notice,) = planned(*greedy, as_used=True)
    assert (rows(plan), withholding(plan), "no effect" in notice) == ({"top_p": False}, [], True)


def test_adapters_are_compared_key_by_key(source, tmp_path):
    for name, alpha in [("a", 8), ("b", 16)]:
        lora = peft.LoraConfig(lora_alpha=alpha, lora_dropout=alpha / 100)
        base = tf.AutoModelForCausalLM.from_pretrained(source)
        peft.get_peft_model(base, lora).save_pretrained(tmp_path / name)
    assert rows(planned(tmp_path / "a", tmp_path / "b")[0]) == {"adapter: lora_alpha": True}
    assert rows(planned(source, tmp_path / "b")[0]) == {}
    rewrite(tmp_path / "b/adapter_config.json", use_newer_kind=True)
    assert assumed(planned(source, tmp_path / "b")[0]) == ["adapter: use_newer_kind"]


def test_a_quantised_model_is_shown_as_such(tmp_path):
    folder = tiny.save(tiny.model("llama", 0, hidden_size=64, intermediate_size=64), tmp_path)
    scheme = tf.BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
    net = tf.AutoModelForCausalLM.from_pretrained(
        folder, quantization_config=scheme, device_map="cpu"
    )
    for candidate in (tiny.save(net, tmp_path / "nf4"), net):
        result = compare(folder, candidate, prompt="a", length=1, estimator="exact")
        assert [side["dtype"] for side in result.sides] == ["float32", "bitsandbytes nf4"]
        assert [(x["what"], x["measured"]) for x in result.differences] == [("quantisation", True)]


@pytest.mark.parametrize(
    ("scheme", "key"),
    [
        ({"quant_method": "fp8", "activation_scheme": "dynamic"}, "activation_scheme"),
        ({"quant_method": "unheard of"}, "quant_method"),
        ({"quant_method": "compressed-tensors", "kv_cache_scheme": {"bits": 8}}, "kv_cache_scheme"),
    ],
)
def test_rounding_that_is_not_done_here_withholds_a_pass(source, export, scheme, key):
    plan, _ = planned(source, export(in_config(quantization_config=scheme)), as_used=True)
    assert withholding(plan) == [f"quantisation: {key}"]


def as_people_run_it(folder, prompt):
    """The law of the text that transformers writes, found by forcing every first token in turn."""
    net = tf.AutoModelForCausalLM.from_pretrained(folder)
    words = tf.AutoTokenizer.from_pretrained(folder)
    chat = isinstance(prompt, list)
    ids = words.apply_chat_template(prompt, return_dict=False) if chat else words.encode(prompt)
    own, width = copy.copy(net.generation_config), len(TOKENS)
    laws = []

    class Forcing(tf.LogitsProcessorList):
        def __call__(self, so_far, scores):
            scores = super().__call__(so_far, scores).double()
            laws.append(scores.softmax(1) if own.do_sample else torch.eye(width)[scores.argmax(1)])
            return torch.eye(width).log()

    usual = net._get_logits_processor
    net._get_logits_processor = lambda *given, **named: Forcing(usual(*given, **named))
    batch, steps = torch.tensor([ids] * width), min(own.max_new_tokens or 2, 2)
    written = net.generate(batch, attention_mask=torch.ones_like(batch), max_new_tokens=steps)
    assert written[:, len(ids)].tolist() == list(range(width))
    stops, law = torch.tensor(own.eos_token_id).view(-1).tolist(), {}
    for first, p in enumerate(laws[0][0].tolist()):
        goes_on = steps == 2 and first not in stops
        tails = [([i], q) for i, q in enumerate(laws[1][first].tolist())] if goes_on else [([], 1)]
        for tail, q in tails:
            text = words.decode([first, *tail], skip_special_tokens=True)
            law[text] = law.get(text, 0) + p * q
    return law


def one_key(change, **choices):
    pairs = [(key, value) for key, values in choices.items() for value in values]
    return st.sampled_from(pairs).map(lambda pair: (pair, change(**dict([pair]))))


CHANGES = st.one_of(
    one_key(
        in_config,
        rms_norm_eps=[0.1],
        hidden_act=["gelu"],
        rope_parameters=[{"rope_type": "default", "rope_theta": 3.0}],
        sliding_window=[2],
        initializer_range=[1.0],
        attention_dropout=[0.5],
        max_position_embeddings=[32],
        pad_token_id=[4],
        eos_token_id=[4],
        dtype=["float16", "bfloat16"],
        unheard_of=[1],
    ),
    one_key(
        in_generation,
        do_sample=[False],
        temperature=[0.5],
        top_k=[2],
        repetition_penalty=[2.0],
        suppress_tokens=[[4, 5]],
        eos_token_id=[[1, 4]],
        max_new_tokens=[1, 9],
        renormalize_logits=[True],
        use_cache=[False],
        unheard_of=[1],
    ),
    one_key(
        in_tokenizer,
        normalizer=[normalizers.Lowercase(), normalizers.NFC(), normalizers.Replace("c", "b")],
        pre_tokenizer=[pre_tokenizers.Whitespace(), pre_tokenizers.Digits()],
        model=[bpe([("b", "a"), ("a", "b")]), bpe([])],
        post_processor=[
            processors.TemplateProcessing(single=x, **FRAME) for x in ("$A", "<s> $A </s>")
        ],
        decoder=[decoders.Replace("a", "A"), decoders.CTC(), None],
        special=[True],
        rstrip=[True],
        options=[
            CLEAN_UP,
            {"chat_template": TEMPLATE + "c"},
            {"split_special_tokens": True},
            {"pad_token": "."},
            {"pad_token": "</s>"},
        ],
    ),
    one_key(cast, dtype=[torch.float16, torch.bfloat16]),
)


@pytest.fixture(scope="module")
def source_laws(source):
    return [as_people_run_it(source, prompt) for prompt in PROMPTS]


@settings(max_examples=40)
@given(changes=st.lists(CHANGES, min_size=1, max_size=2), as_used=st.booleans())
def test_any_change_to_an_export_is_measured_named_or_harmless(
    source, source_laws, export, changes, as_used
):
    """Tokens are at least as far apart as the text that one decoder makes of them."""
    folder = export(*(change for _, change in changes))
    laws = [as_people_run_it(folder, prompt) for prompt in PROMPTS]
    apart = sum(map(truth.distance, source_laws, laws)) / len(PROMPTS)
    try:
        plan, _ = planned(source, folder, as_used=as_used, unit="tokens")
    except InputError as refusal:
        assert "split text differently" in str(refusal)  # noqa: PT017
        return
    if not (withholding(plan) or assumed(plan)):
        assert compare(source, folder, as_used=as_used, **EXACT).tv >= apart - 1e-5
