import os
import time

import pytest

from magic_unfold.core.parallel import progress
from magic_unfold.core.parallel.forked import meanwhile


@pytest.mark.parametrize(
    ("asked", "seconds", "shown"), [(True, 0.5, True), (True, 0, False), (None, 0.5, False)]
)
def test_only_a_long_step_is_shown(monkeypatch, capsys, asked, seconds, shown):
    monkeypatch.setattr(progress, "_DELAY", 0.15 if seconds else 60)
    monkeypatch.setattr(progress, "_REFRESH", 0.02)
    with progress.step("fitting", asked):
        time.sleep(seconds)
    assert ("fitting..." in capsys.readouterr().err) == shown


def test_a_job_that_fails_in_the_copy_is_done_here():
    here = os.getpid()
    with meanwhile(lambda: bytes(10**6)) as value:
        assert value() == bytes(10**6)
    with meanwhile(lambda: here if os.getpid() == here else os._exit(1)) as value:
        assert value() == here
    with pytest.raises(ZeroDivisionError), meanwhile(lambda: 1 / 0) as value:
        value()
