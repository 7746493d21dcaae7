import os
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import settings

from host_tools.cli import main
from tests.support.tiers import missing

TIERS = ("unix_port", "ulab", "emulator")
SHARED = Path(__file__).parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
# One thread each, since the tests themselves run side by side.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session", autouse=True)
def _private_environment(tmp_path_factory):
    """Keeps keys out of the user's own folder, and LSL on loopback."""
    folder = tmp_path_factory.mktemp("environment")
    (folder / "lsl.cfg").write_text(
        "[ports]\nIPv6 = disable\n[multicast]\nResolveScope = machine\nListenAddress = 127.0.0.1\n"
        "[lab]\nKnownPeers = {127.0.0.1}\n[log]\nlevel = -2\n"
    )
    os.environ.update(NEUROTAP_HOME=str(folder / "home"), LSLAPICFG=str(folder / "lsl.cfg"))


@pytest.fixture(autouse=True)
def _own_home(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("NEUROTAP_HOME", str(tmp_path_factory.mktemp("home")))


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the public recordings are not beside this checkout, in ../shared")
    return SHARED


@pytest.fixture
def cli():
    return lambda *arguments, **options: CliRunner().invoke(
        main, [str(argument) for argument in arguments], catch_exceptions=False, **options
    )


def pytest_runtest_setup(item):
    for tier in TIERS:
        if item.get_closest_marker(tier) and (reason := missing(tier)):
            pytest.skip(reason)


def pytest_terminal_summary(terminalreporter):
    skipped = [f"{tier} ({reason})" for tier in TIERS if (reason := missing(tier))]
    if not SHARED.is_dir():
        skipped.append("public recordings (there is no ../shared)")
    terminalreporter.write_line("Skipped tiers: " + ("; ".join(skipped) or "none"))
