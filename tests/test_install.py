"""The project as users get it: installed outside the checkout, from a wheel and from a git URL."""

import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from harness.proxies import clean_environment, running_proxy
from harness.servers import ROOT, load_folder
from tests.proxy.lifecycle.rig import until
from tests.support import calendar
from tests.support.logs import line

# The dependencies, setuptools among them, are borrowed from this environment, so nothing is downloaded.
OFFLINE = ("--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir")
NOT_SOURCE = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist")
NOT_SHIPPED = ("tests", "bench", "examples", "harness")


def run(*command, cwd, **extra):
    environment = {k: v for k, v in clean_environment().items() if k != "PYTHONPATH" and not k.startswith("GIT_")}
    done = subprocess.run(command, cwd=cwd, env=environment | extra, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module", params=["wheel", "git without a compiler"])
def route(request):
    return request.param


@pytest.fixture(scope="module")
def installed(route, tmp_path_factory):
    """A new virtual environment that holds the working tree's code, whose copy is gone again."""
    folder = tmp_path_factory.mktemp("installed")
    source, home = folder / "source", folder / "venv"
    shutil.copytree(ROOT, source, ignore=NOT_SOURCE)
    venv.create(home, symlinks=True)
    # A folder named in a .pth file comes last on the path, and the editable install's hook in it is not run.
    borrowed = dict.fromkeys(sysconfig.get_path(kind) for kind in ("purelib", "platlib"))
    (site_packages(home) / "dependencies.pth").write_text("\n".join(borrowed) + "\n")
    pip = (home / "bin/python", "-m", "pip", "--disable-pip-version-check")
    if route == "wheel":
        run(*pip, "wheel", *OFFLINE, "--wheel-dir", folder, source, cwd=folder)
        (target,) = folder.glob("blockaid-*.whl")
    else:
        git = ("git", "-c", "user.name=Test", "-c", "user.email=test@example.test", "-c", "commit.gpgsign=false")
        for step in (("init",), ("add", "."), ("commit", "--no-verify", "--message", "Snapshot")):
            run(*git, *step, cwd=source)
        target = f"git+{source.as_uri()}"
    run(*pip, "install", *OFFLINE, "--ignore-installed", target, cwd=folder, CC="false")
    shutil.rmtree(source)
    return home


def site_packages(home):
    return home / "lib" / "python{}.{}".format(*sys.version_info) / "site-packages"


def test_all_source_is_installed_under_one_name(installed):
    packages = [path.parent for path in ROOT.glob("*/__init__.py") if path.parent.name not in NOT_SHIPPED]
    expected = {path.relative_to(ROOT) for package in packages for path in package.rglob("*.py")}
    top = site_packages(installed) / "blockaid"
    assert {path.relative_to(top) for path in top.rglob("*.py")} == expected
    assert {path.name.partition("-")[0] for path in top.parent.iterdir() if path.is_dir()} == {"blockaid"}


def test_the_installed_copy_is_the_one_that_runs(installed):
    script = "import blockaid; print(*blockaid.__path__, sep='\\n')"
    found = run(installed / "bin/python", "-c", script, cwd=installed)
    assert [Path(path) for path in found.splitlines()] == [site_packages(installed) / "blockaid"]
    assert str(installed / "bin/python") in (installed / "bin/blockaid").read_text()


def test_demo(installed):
    output = run(installed / "bin/blockaid", "demo", cwd=installed)
    assert (output.count("ALLOWED"), output.count("REFUSED")) == (6, 2)


def test_the_report_has_its_template_style_and_script(installed, tmp_path):
    (tmp_path / "log").write_text(line())
    run(installed / "bin/blockaid", "report", "log", "-o", "report.html", cwd=tmp_path)
    for name in ("page.css", "page.js"):
        assert (ROOT / "authoring/report" / name).read_text() in (tmp_path / "report.html").read_text()


def test_serve(route, installed, server, database):
    load_folder(server, database, calendar.FOLDER)
    program = str(installed / "bin/blockaid")
    with (
        running_proxy(calendar.POLICY, server, database, program=program, env={"PYTHONPATH": ""}) as proxy,
        proxy.connect() as connection,
    ):
        calendar.assert_enforced(connection)
        until(lambda: "hit path" in proxy.output)
        assert ("hit path compiled" if route == "wheel" else "hit path not compiled") in proxy.output


@pytest.mark.parametrize(
    ("wanted", "message"), [("1", "needs a C compiler and Python's headers"), ("yes", "must be 0 or 1, not 'yes'")]
)
def test_a_build_that_cannot_do_as_it_is_told_says_why(tmp_path, wanted, message):
    shutil.copytree(ROOT, tmp_path / "source", ignore=NOT_SOURCE)
    with pytest.raises(AssertionError, match=message):
        run(
            sys.executable,
            "-m",
            "pip",
            "wheel",
            *OFFLINE,
            "./source",
            cwd=tmp_path,
            CC="false",
            BLOCKAID_COMPILE=wanted,
        )


def test_an_earlier_builds_modules_are_not_shipped(tmp_path):
    shutil.copytree(ROOT, tmp_path / "source", ignore=NOT_SOURCE)
    build = (sys.executable, "-m", "pip", "wheel", *OFFLINE, "./source")
    run(*build, cwd=tmp_path, BLOCKAID_COMPILE="0")
    (built,) = tmp_path.glob("source/build/lib*/blockaid/query/text")
    (built / f"lexer{sysconfig.get_config_var('EXT_SUFFIX')}").write_bytes(b"outdated")
    (built / "lexer.py").write_bytes(b"outdated, though its date is later")
    run(*build, cwd=tmp_path, BLOCKAID_COMPILE="0")
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert [name for name in archive.namelist() if "/lexer." in name] == ["blockaid/query/text/lexer.py"]
        assert archive.read("blockaid/query/text/lexer.py") == (ROOT / "query/text/lexer.py").read_bytes()
