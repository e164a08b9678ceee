from arcompare.system.notices import collecting, notify


def test_a_notice_goes_once_to_the_innermost_collector():
    with collecting() as outer:
        notify("a", "b", "a")
        with collecting() as inner:
            notify("c")
        notify("d")
    assert (outer, inner) == (["a", "b", "d"], ["c"])


def test_a_notice_that_nobody_collects_is_logged(caplog):
    notify("unheard")
    assert caplog.messages == ["unheard"]
