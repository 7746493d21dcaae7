import json
import os

import pytest

from host_tools.errors import LinkError
from host_tools.home import state_folder
from host_tools.link import keys
from host_tools.link.connection import Connection
from tests.support.radios import WIFI, keyed_node, over_tcp
from tests.support.running import ROOT

SAMPLES = ROOT / "tests" / "samples"


def test_a_device_keeps_its_key_until_it_is_renewed():
    first = keys.key_for("rat-1", "a")
    assert keys.key_for("rat-2", "a").secret == first.secret
    assert keys.key_for("rat-2", "b").secret != first.secret
    renewed = keys.key_for("rat-2", "a", renew=True)
    assert renewed.secret != first.secret
    assert [key for key in keys.registered() if key.device == "a"] == [renewed]
    assert renewed.secret.hex() not in repr(renewed)


@pytest.mark.skipif(os.name != "posix", reason="Windows has no permission bits")
def test_keys_are_readable_by_their_user_alone(cli, tmp_path):
    keys.key_for("rat-1", "a")
    exported = tmp_path / "rat-1.key"
    exported.touch(0o644)
    assert cli("key", "export", "rat-1", exported, "--force").exit_code == 0
    folder = state_folder() / "keys"
    assert [path.stat().st_mode & 0o777 for path in (folder, *folder.iterdir(), exported)] == [
        0o700,
        0o600,
        0o600,
    ]


def test_a_key_moves_to_another_computer_and_is_never_shown(cli, tmp_path, monkeypatch):
    with keyed_node({"wifi": WIFI}) as node:
        (key,) = keys.registered()
        results = [cli("key", "export", key.fingerprint, tmp_path / "moved", "--json")]
        monkeypatch.setenv("NEUROTAP_HOME", str(tmp_path / "other computer"))
        with pytest.raises(LinkError, match="key import"):
            Connection(over_tcp(node)).open()
        results += [
            cli("key", "import", tmp_path / "moved"),
            cli("key", "list"),
            cli("key", "list", "--json"),
        ]
        with Connection(over_tcp(node)) as connection:
            assert connection.command("describe")["name"] == "neurotap"
    results.append(cli("key", "forget", "neurotap"))
    assert keys.registered() == []
    for result in results:
        assert result.exit_code == 0
        assert key.fingerprint in result.output
        assert key.secret.hex() not in result.output


def test_version_1_files_still_open_a_node_and_a_damaged_one_does_no_harm(cli):
    with keyed_node({"wifi": WIFI}) as node:
        node.hardware.files[keys.NODE_FILE] = (SAMPLES / "node-key-v1.json").read_bytes()
        assert cli("key", "import", SAMPLES / "key-v1.json").exit_code == 0
        (state_folder() / "keys" / "0.json").write_bytes(b"\xff{")
        with Connection(over_tcp(node)) as connection:
            assert connection.transport.key.name == "sample"


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 2}, "has version 2"), ({"key": "00"}, "not a key file"), ({"name": 5}, "not a key file")],
)
def test_a_bad_key_file_is_refused(cli, tmp_path, change, message):
    path = tmp_path / "bad"
    path.write_text(json.dumps(json.loads((SAMPLES / "key-v1.json").read_text()) | change))
    result = cli("key", "import", path)
    assert (result.exit_code, keys.registered()) == (2, [])
    assert message in result.stderr


def test_export_asks_which_node_is_meant_and_keeps_an_existing_file(cli, tmp_path):
    first, second = keys.key_for("rat", "a"), keys.key_for("rat", "b")
    (tmp_path / "kept").write_text("mine")
    for node, file, message in [
        ("rat", "new", second.fingerprint),
        ("mouse", "new", "no key for"),
        (first.fingerprint, "kept", "--force"),
        (first.fingerprint, "no/folder", "cannot write"),
    ]:
        result = cli("key", "export", node, tmp_path / file)
        assert result.exit_code == 2
        assert message in result.stderr
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept", "mine")]
