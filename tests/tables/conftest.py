import pytest

from jaxproj import _cli


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(content, *options, kind="correlation"):
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / "in").write_bytes(data)
        return _cli.main([kind, "in", *options]), *capsys.readouterr()

    return run
