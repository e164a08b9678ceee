"""Speech and vision models through `compare`, against enumeration by plain passes."""

import copy
import json
import pickle
from datetime import datetime
from functools import partial

import peft
import pytest
import soundfile
import torch
import transformers as tf

import arcompare
from arcompare import InputError, compare
from arcompare.checkpoints.model_cache import ModelCache
from arcompare.execution.folder import MEDIA
from arcompare.pairing.identity import identity_of
from arcompare.runs.planning import make_plan
from arcompare.runs.workers import for_workers, load_on_worker
from arcompare.settings.checking import make_settings
from arcompare.training import reference
from tests import tiny, tiny_inputs
from tests.tiny_inputs import RATE, after_encoder, after_pictures, distance, picture, save, sound

EXACT = {"length": 2, "estimator": "exact"}
SOUNDS = [sound(0), sound(1, 0.8)]
CLIPS = [{"audio": {"array": x, "sampling_rate": RATE}} for x in SOUNDS]
ENGLISH = [0, 5, 7, 9]


def side(made, **settings):
    return {"path": made[0], "tokenizer": made[1], **settings}


def close_to(pairs):
    return pytest.approx(distance(pairs, 2), abs=1e-5)


@pytest.fixture(scope="module")
def whispers():
    return tiny_inputs.whisper(0), tiny_inputs.whisper(1, bins=12)


def hearing(made, samples, start=ENGLISH):
    features = made[1].feature_extractor(samples, sampling_rate=RATE, return_tensors="pt")
    return after_encoder(made[0], features, start)


def heard(whispers, start=ENGLISH):
    return close_to([[hearing(made, x, start) for made in whispers] for x in SOUNDS])


def write_clips(folder, sounds=SOUNDS):
    folder.mkdir(exist_ok=True)
    for number, samples in enumerate(sounds):
        soundfile.write(folder / f"{number}.wav", samples, RATE, "FLOAT")
    return folder


def test_each_side_hears_through_its_own_features(whispers, tmp_path):
    folders = [save(made, tmp_path / name) for made, name in zip(whispers, "ab", strict=True)]
    result = compare(*folders, prompts=write_clips(tmp_path / "clips"), language="en", **EXACT)
    assert result.tv == heard(whispers)
    assert not result.notices
    assert "processor: feature_size" in [one["what"] for one in result.differences]
    assert "0.wav⟩ → <s> <|en|> <|transcribe|>" in result.sides[0]["prompt"]


def test_language_and_task_set_the_start_as_generate_does(whispers):
    model, processor = whispers[0]
    features = processor.feature_extractor(SOUNDS[0], sampling_rate=RATE, return_tensors="pt")
    told = {"language": "german", "task": "translate"}
    made = model.generate(**features, **told, max_new_tokens=1, return_dict_in_generate=True)
    start = made.sequences[0, :-1].tolist()
    assert start != ENGLISH
    assert compare(*map(side, whispers), prompts=CLIPS, **told, **EXACT).tv == heard(
        whispers, start
    )


def test_the_sides_may_be_told_other_languages(whispers):
    one = whispers[0]
    result = compare(side(one), side(one, language="de"), prompts=CLIPS, language="en", **EXACT)
    assert result.tv == close_to([(hearing(one, x), hearing(one, x, [0, 6, 7, 9])) for x in SOUNDS])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"language": None}, "the reference must be told its language, as in language=en"),
        ({"language": "fr"}, "does not know 'fr'"),
        ({"task": "sing"}, "task must be transcribe or translate"),
        ({"prompts": ["a b"]}, "takes a clip; .* `audio`"),
        ({"prompts": [*CLIPS, "a b"]}, "prompt 3: the reference takes one clip"),
        ({"prompts": "long"}, r"1\.wav lasts 1\.2 s, past the reference's window of 1 s"),
        ({"prompts": [{"audio": "gone.wav"}]}, r"gone\.wav"),
    ],
)
def test_what_cannot_be_heard_is_refused_before_any_weight(
    whispers, settings, cause, tmp_path, monkeypatch
):
    monkeypatch.delattr(ModelCache, "take")
    monkeypatch.chdir(tmp_path)
    write_clips(tmp_path / "long", [sound(0), sound(1, 1.2)])
    with pytest.raises(InputError, match=cause):
        compare(*map(side, whispers), **{"prompts": CLIPS, "language": "en"} | settings)


def test_a_clip_s_bytes_are_part_of_the_run(whispers, tmp_path):
    clips = write_clips(tmp_path / "clips")
    work = {"prompts": clips, "language": "en", "length": 2, "epsilon": 0.2}
    run = partial(compare, *map(side, whispers), **work, output=tmp_path / "run")
    assert run().tv == run().tv
    write_clips(clips, [SOUNDS[0], sound(2)])
    with pytest.raises(InputError, match="holds another run"):
        run()


def test_a_recording_keeps_its_clips_and_its_transcripts(whispers, tmp_path):
    clips, texts = write_clips(tmp_path / "clips"), [CLIPS[0] | {"text": "a b"}]
    work = {"prompts": clips, "language": "en", "length": 2, "texts": texts}
    arcompare.record(side(whispers[0]), output=tmp_path / "made", sequences=500, **work)
    moved = (tmp_path / "made").rename(tmp_path / "moved")
    write_clips(clips, SOUNDS[::-1])
    result = compare(moved, side(whispers[1]), epsilon=0.1, delta=0.001)
    assert result.low <= heard(whispers).expected <= result.high < result.low + 0.25

    for made, role in zip(whispers, ("reference", "candidate"), strict=True):
        logits, target = hearing(made, SOUNDS[0]), (3, 4, 1)
        scores = torch.stack([logits(target[:t]).log_softmax(0)[x] for t, x in enumerate(target)])
        expected = scores.mean().neg().exp().item()
        assert result.text_figures[f"{role}_perplexity"]["value"] == pytest.approx(expected, 1e-4)
    with pytest.raises(InputError, match=r"0\.wav.* but the recording was made with"):
        compare(moved, side(whispers[1]), prompts=clips)


@pytest.mark.real
def test_the_callback_hears_through_the_trainer_s_processor(whispers, tmp_path):
    model, processor = tiny_inputs.whisper(0)
    work = {"prompts": CLIPS, "language": "en", "length": 2}
    callback = arcompare.DriftCallback(**work, every=3, epsilon=0.1, delta=0.001)
    arguments = tf.Seq2SeqTrainingArguments(
        tmp_path, max_steps=3, learning_rate=0.03, save_strategy="no", use_cpu=True, report_to=[]
    )
    features = processor.feature_extractor(SOUNDS[0], sampling_rate=RATE).input_features[0]
    rows = [{"input_features": features, "labels": [5, 7, 9, 3, 3, 1]}] * 8
    tf.Seq2SeqTrainer(
        model,
        arguments,
        train_dataset=rows,
        processing_class=processor,
        callbacks=[callback],
        data_collator=tf.default_data_collator,
    ).train()
    expected = heard([whispers[0], (model.eval(), processor)]).expected
    assert 0.05 < callback.result.low <= expected <= callback.result.high


@pytest.mark.real
def test_workers_hear_the_same_clips(whispers, tmp_path, monkeypatch):
    folders = [save(made, tmp_path / name) for made, name in zip(whispers, "ab", strict=True)]
    monkeypatch.chdir(write_clips(tmp_path / "clips"))
    work = {
        "prompts": [{"audio": "0.wav"}, CLIPS[1]],
        "language": "en",
        "length": 2,
        "epsilon": 0.1,
    }
    assert compare(*folders, **work, workers=2).tv == pytest.approx(
        compare(*folders, **work).tv, abs=1e-5
    )


def test_each_side_reads_a_picture_at_its_own_resolution(tmp_path):
    readers, pictures = (tiny_inputs.trocr(0), tiny_inputs.trocr(1, 12)), [picture(0), picture(1)]
    pairs = [
        [after_encoder(m, p.image_processor(x, return_tensors="pt"), [1]) for m, p in readers]
        for x in pictures
    ]
    prompts = [{"image": x} for x in pictures]
    result = compare(save(readers[0], tmp_path), side(readers[1]), prompts=prompts, **EXACT)
    assert result.tv == close_to(pairs)


@pytest.fixture(scope="module")
def llavas():
    return tiny_inputs.llava(0), tiny_inputs.llava(1, 12)


def asking(*parts):
    typed = [
        {"type": "text", "text": x} if isinstance(x, str) else {"type": "image", "image": x}
        for x in parts
    ]
    return [{"role": "user", "content": typed}]


def seeing(made, chat):
    how = {"tokenize": True, "return_dict": True, "return_tensors": "pt"}
    return after_pictures(
        made[0], made[1].apply_chat_template(chat, add_generation_prompt=True, **how)
    )


def test_a_chat_s_pictures_stand_in_their_places(llavas, tmp_path):
    chats = [asking("a", picture(0), "b", picture(1)), asking(picture(2), "b b"), asking("c a")]
    prompts = [chats[0], {"prompt": "b b", "image": picture(2)}, chats[2]]
    result = compare(save(llavas[0], tmp_path), side(llavas[1]), prompts=prompts, **EXACT)
    assert result.tv == close_to([[seeing(made, chat) for made in llavas] for chat in chats])
    assert not result.notices


def test_a_held_out_answer_is_scored_after_its_picture(llavas):
    prompts = [{"prompt": "a", "image": picture(0)}]
    texts = [{"prompt": "b", "image": picture(1), "completion": "a a"}]
    figures = compare(*map(side, llavas), prompts=prompts, texts=texts, **EXACT).text_figures
    logits, target = seeing(llavas[1], asking(picture(1), "b")), (3, 3, 1)
    scores = torch.stack([logits(target[:t]).log_softmax(0)[x] for t, x in enumerate(target)])
    assert figures["candidate_perplexity"]["value"] == pytest.approx(
        scores.mean().neg().exp().item(), 1e-4
    )


def test_a_side_that_takes_no_picture_is_named(llavas):
    blind, prompts = tiny.side(tiny.model("llama", 0)), [{"prompt": "a", "image": picture(0)}]
    result = compare(side(llavas[0]), blind, prompts=prompts, **EXACT)
    assert "the candidate takes no picture, so it is given the text alone" in result.notices
    chats = [asking("a", picture(0)), {"prompt": "b", "image": picture(1)}]
    result = compare(blind, side(llavas[0]), prompts=chats, chat=True, **EXACT)
    assert result.sides[0]["prompt"] == "<s> user a c"
    both = compare(blind, blind, prompts=[{"prompt": "a", "image": "gone.png"}], **EXACT)
    assert "these fields are not part of the prompts: image" in both.notices


def test_a_run_that_was_stored_on_the_text_alone_goes_on_so(llavas, tmp_path):
    run = partial(compare, *map(side, llavas), length=2, epsilon=0.1, output=tmp_path)
    before = run(prompts=["a b"])
    stored = json.loads((tmp_path / "run.json").read_text())
    del stored["identity"][MEDIA]  # which releases did not write
    (tmp_path / "run.json").write_text(json.dumps(stored))
    after = run(prompts=[{"prompt": "a b", "image": "a.png"}])
    assert after.tv == before.tv
    assert any("on the text alone" in notice for notice in after.notices)


@pytest.mark.real
def test_an_adapter_of_the_encoder_or_the_vision_tower_alone_is_measured(
    whispers, llavas, tmp_path
):
    def tuned(made, layers, name):
        config = peft.LoraConfig(target_modules=layers, init_lora_weights=False)
        model = peft.get_peft_model(copy.deepcopy(made[0]), config).eval()
        model.save_pretrained(tmp_path / name)
        return (model, made[1]), side(made, adapter=tmp_path / name)

    ears, candidate = tuned(whispers[0], r".*encoder\.layers.*v_proj", "ears")
    result = compare(side(whispers[0]), candidate, prompts=CLIPS, language="en", **EXACT)
    assert 1e-3 < result.tv == heard([whispers[0], ears])

    eyes, candidate = tuned(llavas[0], r".*vision_tower.*v_proj", "eyes")
    chat = asking(picture(0), "a")
    result = compare(side(llavas[0]), candidate, prompts=[chat], **EXACT)
    assert 1e-3 < result.tv == close_to([[seeing(made, chat) for made in (llavas[0], eyes)]])


@pytest.mark.parametrize("task", ["SEQ_2_SEQ_LM", "CAUSAL_LM"])
def test_a_whisper_adapter_may_be_saved_for_a_text_task(whispers, tmp_path, task):
    base, processor = whispers[0]
    config = peft.LoraConfig(target_modules=["v_proj"], init_lora_weights=False, task_type=task)
    tuned = peft.get_peft_model(copy.deepcopy(base), config).eval()
    tuned.save_pretrained(tmp_path)
    expected = heard([whispers[0], (copy.deepcopy(tuned).merge_and_unload(), processor)])
    for candidate in (side(whispers[0], adapter=tmp_path), side((tuned, processor))):
        result = compare(side(whispers[0]), candidate, prompts=CLIPS, language="en", **EXACT)
        assert 1e-3 < result.tv == expected


def test_as_used_whisper_suppresses_what_generate_does(whispers):
    (model, processor), plain = copy.deepcopy(whispers[0]), whispers[0]
    features = processor.feature_extractor(SOUNDS[0], sampling_rate=RATE, return_tensors="pt")
    model.generation_config.update(
        suppress_tokens=[0, 5, 6, 7, 8, 9], begin_suppress_tokens=[1, 2, 3]
    )
    how = {"language": "en", "max_new_tokens": 2, "return_dict_in_generate": True}
    greedy = model.generate(**features, **how).sequences[0, len(ENGLISH) :].tolist()
    chance = tiny_inputs.law(hearing(plain, SOUNDS[0]), 2)[tuple(greedy)]
    sides = side((model, processor)), side(plain, temperature=1.0, top_k=0)
    result = compare(*sides, prompts=CLIPS[:1], language="en", as_used=True, **EXACT)
    assert result.tv == pytest.approx(1 - chance, abs=1e-5)


def test_an_english_only_whisper_is_told_no_language(whispers):
    english = copy.deepcopy(whispers[1])
    english[0].generation_config.is_multilingual = False
    run = partial(compare, side(whispers[0]), side(english), prompts=CLIPS[:1], **EXACT)
    pair = hearing(whispers[0], SOUNDS[0]), hearing(english, SOUNDS[0], [0, 9])
    assert run(language="en").tv == close_to([pair])
    with pytest.raises(InputError, match="the candidate only transcribes English"):
        run(language="de")


@pytest.mark.real
def test_gemma_s_pictures_are_seen_whole_through_a_short_window():
    """Its processor marks the picture's tokens, which then all see one another."""
    marks = {"boi_token": "<image>", "eoi_token": "<end>", "image_token": "<soft>"}
    words = tiny.tokenizer([*tiny.WORDS, *marks.values()], None)
    words = type(words)(
        tokenizer_object=words.backend_tokenizer,
        bos_token="<s>",
        eos_token="</s>",
        extra_special_tokens=marks,
    )
    sizing = tf.Gemma3ImageProcessor(size={"height": 8, "width": 8})
    processor = tf.Gemma3Processor(sizing, words, tiny_inputs.SEEING_TEMPLATE, image_seq_length=4)
    text = tiny.LLAMA | tiny_inputs.IDS | {"vocab_size": 11, "head_dim": 8, "sliding_window": 5}
    config = tf.Gemma3Config(
        text_config=text,
        vision_config=tiny_inputs.VISION,
        mm_tokens_per_image=4,
        image_token_index=10,
    )
    models = [
        tiny_inputs.random_model(tf.AutoModelForImageTextToText, config, seed) for seed in (0, 1)
    ]
    chat = asking("a", picture(0), "b")
    how = {"tokenize": True, "return_dict": True, "return_tensors": "pt"}
    features = processor.apply_chat_template(chat, add_generation_prompt=True, **how)

    def cached(model, tokens):
        output = model(**features, use_cache=True)
        name = "cache" if "cache" in [*output] else "past_key_values"
        for token in tokens:
            output = model(input_ids=torch.tensor([[token]]), **{name: output[name]})
        return output.logits[0, -1]

    result = compare(*(side((model, processor)) for model in models), prompts=[chat], **EXACT)
    assert result.tv == close_to([[partial(cached, model) for model in models]])


def test_a_causal_lm_that_hears_is_not_measured_without_its_sounds(tmp_path):
    tf.Qwen2AudioConfig().save_pretrained(tmp_path)
    tiny.tokenizer().save_pretrained(tmp_path)
    with pytest.raises(InputError, match="the reference is a causal LM that hears"):
        compare(tmp_path, tmp_path, prompts=[CLIPS[0] | {"prompt": "a"}])


def test_a_worker_in_another_folder_comes_by_the_same_inputs(whispers, tmp_path, monkeypatch):
    folders = [str(save(made, tmp_path / name)) for made, name in zip(whispers, "ab", strict=True)]
    monkeypatch.chdir(write_clips(tmp_path / "clips"))
    work = {"prompts": [{"audio": "0.wav"}, CLIPS[1]], "language": "en", "length": 2}
    settings = make_settings(work | {"reference": folders[0], "candidate": folders[1]})
    plan = make_plan(settings, now := datetime.now())
    driver = plan.load()
    sent = pickle.dumps((for_workers(plan, driver), now, identity_of(plan, driver, objects=False)))
    monkeypatch.chdir(tmp_path)
    assert load_on_worker(*pickle.loads(sent)).prompts[1] == driver.pair.prompts[1]


def test_a_text_that_places_its_picture_still_gets_its_system_message(llavas):
    sides = [side(llavas[0], system=system) for system in ("a", "b b")]
    chats = [
        [{"role": "system", "content": [{"type": "text", "text": x["system"]}]}] for x in sides
    ]
    result = compare(*sides, prompts=[{"prompt": "b <image>", "image": picture(0)}], **EXACT)
    assert result.tv == close_to([[seeing(llavas[0], x + asking("b", picture(0))) for x in chats]])


def test_a_worker_goes_on_with_a_run_on_the_text_alone(llavas):
    work = {"prompts": [{"prompt": "a b", "image": "a.png"}], "length": 2}
    settings = make_settings(work | {"reference": side(llavas[0]), "candidate": side(llavas[1])})
    plan = make_plan(settings, now := datetime.now(), text_alone=True)
    driver = plan.load()
    pair = load_on_worker(
        for_workers(plan, driver), now, identity_of(plan, driver, objects=False), True
    )
    assert pair.prompts[0] == ((0, 3, 4),) * 2


def test_the_callback_counts_groups_of_pictures(llavas):
    prompts = [{"image": picture(0), "kind": kind} for kind in "abc"]
    work = {"prompts": prompts, "group_field": "kind", "group_epsilon": 0.1, "epsilon": 0.5}
    settings = make_settings(work | dict.fromkeys(("reference", "candidate"), side(llavas[0])))
    assert reference._enough(settings) == 3 * 200


@pytest.mark.parametrize("told", [{}, {"top_k": 3}, {"temperature": 0.7}], ids=str)
def test_whisper_as_used_samples_only_by_the_temperature_of_the_call(whispers, told):
    """Whatever its generation config says."""
    made = [copy.deepcopy(one) for one in whispers]
    made[1][0].generation_config.update(do_sample=True, temperature=0.2)
    laws = []
    torch.manual_seed(0)
    for model, processor in made:
        model.generation_config.begin_suppress_tokens = [1, 2]  # it fails on an empty transcript
        features = processor.feature_extractor(SOUNDS[0], sampling_rate=RATE, return_tensors="pt")
        asked = {"max_new_tokens": 1, "return_dict_in_generate": True, "output_scores": True}
        batch = features["input_features"].expand(50, -1, -1)
        written = model.generate(batch, language="en", **asked, **told)
        drawn, law = written.sequences[:, -1].unique(), written.scores[0][0].softmax(0)
        assert (len(drawn) > 1) == ("temperature" in told)
        laws.append(law if len(drawn) > 1 else torch.eye(len(law))[drawn[0]])
    asked = {"prompts": CLIPS[:1], "language": "en", "length": 1, "estimator": "exact"}
    result = compare(*map(side, made), as_used=True, **asked, **told)
    assert result.tv == pytest.approx(float((laws[0] - laws[1]).abs().sum()) / 2, abs=1e-5)
    assert [x["policy"]["temperature"] for x in result.sides] == [told.get("temperature", 0)] * 2
