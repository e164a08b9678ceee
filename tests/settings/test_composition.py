import pytest

from arcompare import InputError
from arcompare.settings.composition import load_jobs
from arcompare.settings.yaml_file import dump_yaml

AWKWARD = [
    *("Hello, world", "héllo", "it's", "ckpt/epoch=3", "~/m", "1234e56", "007", "no", "???"),
    *("${oc.env:HOME}", "\\${x} \\", '"quoted"', "[a,b]", "{a: 1}", " two\nlines ", "__text0__"),
    *("a: b # c", "${x}\r\n\x1b\x85'", "x.yaml"),
]


def settings(*overrides, config="config"):
    (job,) = load_jobs(config, overrides, False)
    return job.settings


def from_yaml(tmp_path, text, *overrides):
    (tmp_path / "mine.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return settings(*overrides, config=tmp_path / "mine.yaml")


@pytest.mark.parametrize("text", AWKWARD)
def test_text_is_taken_as_typed_and_again_from_a_saved_config(text, tmp_path):
    keys = ("prompt", "candidate.path", "candidate.revision", "reference.system")
    typed = settings(*(f"{key}={text}" for key in keys))
    saved = {"prompt": text, "candidate": {"path": text, "revision": text}}
    saved["reference"] = {"system": text}
    for got in (typed, from_yaml(tmp_path, dump_yaml(saved))):
        assert got.prompt == got.candidate.path == got.candidate.revision == text
        assert got.reference.system == text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_users_yaml_is_read_as_written(tmp_path, encoding):
    text = (
        "defaults: [distillation, _self_]\nprompts:\n- 007\n- no\n- café ${oc.env:HOME}\n- [0, 3]\n"
        "reference: {path: mine, revision: 1234e56}\n"
        "candidate:\n  adapter: ${reference.path}/lora\n"
        "epsilon: 1e-2\nmax_queries: 1e6\nstop: [2, '2']\nchat: true\ndelta: 0.1\n"
    )
    got = from_yaml(tmp_path, text.replace("\n", "\r\n").encode(encoding), "delta=0.2")
    assert got.prompts == ["007", "no", "café ${oc.env:HOME}", [0, 3]]
    assert (got.reference.revision, got.candidate.adapter) == ("1234e56", "mine/lora")
    assert (got.candidate.path, got.length, got.stop) == ("bundled:student", 16, [2, "2"])
    assert (got.epsilon, got.delta, got.max_queries, got.chat) == (0.01, 0.2, 10**6, True)


@pytest.mark.parametrize(
    ("typed", "expected"),
    [("<|im_end|>", ["<|im_end|>"]), ("[</s>, 7]", ["</s>", 7]), ("[2,a]", [2, "a"]), ("None", [])],
)
def test_stop_tokens_are_taken_as_typed(typed, expected):
    assert settings(f"stop={typed}").stop_tokens == expected


def test_a_server_is_chosen_by_group_or_in_a_file(tmp_path):
    url = "http://127.0.0.1:1"
    for got in (
        settings("candidate=vllm", f"candidate.url={url}"),
        from_yaml(tmp_path, f"candidate: {{kind: vllm, url: '{url}'}}"),
        from_yaml(tmp_path, "defaults: [{candidate: vllm}]", f"candidate.url={url}"),
        from_yaml(tmp_path, "candidate: ./mine", "candidate=vllm", f"candidate.url={url}"),
    ):
        assert (got.candidate.kind, got.candidate.url, got.candidate.path) == ("vllm", url, None)


BOMB = "a: &a [x,x,x,x,x,x,x,x,x]\n" + "".join(
    f"{chr(98 + i)}: &{chr(98 + i)} [{','.join([f'*{chr(97 + i)}'] * 9)}]\n" for i in range(12)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nepsilom: 1", "line 2: epsilom is not a setting; did you mean epsilon"),
        ("seed: 1\nseed: 2", "line 2: seed is given twice"),
        ("candidate:\n  _target_: os.system", "line 2: candidate._target_ is not a setting"),
        ("candidate:\n\tpath: a", "line 2.*indent with spaces"),
        ("prompt: !!python/name:os.system", "line 1: the tag"),
        ("prompt: [a]", "line 1: prompt takes one value"),
        ("seed: 1\nlength: many", "line 2.*length"),
        ("seed: 1\nepsilon: 0,02", "line 2.*epsilon"),
        ("- a", "must hold"),
        ("a: " + "[" * 5000, "nested deeper"),
        ("a: &a [*a]", "aliases"),
        (BOMB, "aliases"),
    ],
    ids=lambda value: value[:24],
)
def test_a_broken_yaml_file_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=f"mine.yaml.*{message}"):
        from_yaml(tmp_path, text)


def test_template_arguments_keep_their_types_however_they_are_given(tmp_path):
    expected = {"think": False, "budget": 5, "date": "1.10"}
    inline = "prompts: [{prompt: '5', chat_template_kwargs: {think: false, budget: 5, date: 1.10}}]"
    entries = [f"chat_template_kwargs.{x}" for x in ("think=false", "budget=5", "date=1.10")]
    for got in (
        settings(*entries).chat_template_kwargs,
        settings('chat_template_kwargs={"think": false, "budget": 5}', entries[2]),
        settings("chat_template_kwargs={think:false,budget:5}", entries[2]),
        from_yaml(tmp_path, dump_yaml({"chat_template_kwargs": expected})),
        from_yaml(tmp_path, inline).prompts[0]["chat_template_kwargs"],
    ):
        assert getattr(got, "chat_template_kwargs", got) == expected
    jobs = load_jobs("config", ["chat_template_kwargs.think=true,false"], True)
    assert [job.settings.chat_template_kwargs["think"] for job in jobs] == [True, False]
    with pytest.raises(InputError, match="must map names"):
        settings("chat_template_kwargs=off")


def composed(*overrides, config="config", multirun=False):
    return [job.settings for job in load_jobs(config, overrides, multirun)]


def test_adapters_and_suspects_are_lists_of_paths(tmp_path):
    (typed,) = composed("candidate.adapter=[sft, 007]", "suspects=a,b")
    assert typed.candidate.adapters == ["sft", "007"]
    assert [suspect.path for suspect in typed.suspects] == ["a", "b"]
    swept = composed("candidate.adapter=sft,dpo", multirun=True)
    assert [one.candidate.adapters for one in swept] == [["sft"], ["dpo"]]
    (file := tmp_path / "mine.yaml").write_text(
        "candidate: {adapter: [sft, 007]}\nsuspects: [a, {path: b, top_k: 4}]"
    )
    (written,) = composed(config=file)
    assert written.candidate.adapters == ["sft", "007"]
    assert [(x.path, x.top_k) for x in written.suspects] == [("a", None), ("b", 4)]


def test_an_endpoints_extra_fields_nest_and_keep_their_types():
    served = "candidate=openai", "candidate.url=http://localhost:1"
    fields = 'candidate.extra_body.provider.only=["a"]', "candidate.extra_body.think=false"
    (settings,) = composed(*served, *fields)
    assert settings.candidate.extra_body == {"provider": {"only": ["a"]}, "think": False}
    with pytest.raises(InputError, match="applies only to candidate=openai"):
        composed(*fields)
