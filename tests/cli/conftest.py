import pytest

from randjax.cli import main, setup


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Run the command in this process, leaving JAX's settings alone."""
    monkeypatch.setattr(setup, "keep_compiled_programs", lambda: None)
    monkeypatch.delenv("RANDJAX_TRACEBACK", raising=False)
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        return stop.value.code, *capsys.readouterr()

    return run
