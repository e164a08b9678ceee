import numpy as np
import pytest

from arcompare.errors import InputError
from arcompare.prompts.records import to_prompt
from arcompare.prompts.sources import gather_prompts

CHAT = [{"role": "user", "content": "Hi"}]
LONG = "a group with a rather long name"


@pytest.mark.parametrize(
    ("record", "field", "group"),
    [
        ({"prompt": "Hi", "Category": " maths\n"}, "category", "maths"),
        ({"prompt": "Hi", "level": 0}, "level", "0"),
        ({"prompt": "Hi", "level": np.float64(3)}, "level", "3"),
        ({"prompt": "Hi", "hard": np.False_}, "hard", "false"),
        ({"prompt": "Hi", "system": "terse"}, "system", "terse"),
        ({"prompt": "Hi", "about": {"skillSet": [LONG]}}, "about.skillSet.0", LONG),
        ({"prompt": "Hi", "about": '{"skill": "sums"}'}, "about.skill", "sums"),
        ({"prompt": " Hi"}, "Prompt", "Hi"),
        ({"messages": CHAT, "prompt": "greeting"}, "prompt", "greeting"),
    ],
)
def test_a_group_is_read_as_text_and_kept_only_where_asked(record, field, group, notices):
    (prompt,) = gather_prompts(None, [record], None, None, group_field=field)
    assert (prompt.group, notices) == (group, [])
    assert to_prompt(prompt.plain(None, field), prompt.source, group_field=field) == prompt
    assert prompt.plain() == to_prompt(record, "here").plain()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"prompt": "b"}', "no group_field 'kind' among prompt"),
        ('{"prompt": "b", "kind": " "}', "'kind' is empty"),
        ('{"prompt": "b", "kind": null}', "'kind' is empty"),
        ('{"prompt": "b", "kind": 0.5}', "'kind' must be text, a whole number"),
        ('{"prompt": "b", "kind": ["x"]}', "'kind' must be text, a whole number"),
        ('"b"', "not a record, so it has no group_field=kind"),
    ],
)
def test_a_prompt_with_no_group_is_named(tmp_path, line, message):
    (path := tmp_path / "p.jsonl").write_text('{"prompt": "a", "kind": "x"}\n' + line)
    with pytest.raises(InputError, match=f"line 2.*{message}"):
        gather_prompts(None, str(path), None, None, group_field="kind")
