import datetime
import re
import ssl
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from blockaid.config.schema.live import read_schema
from blockaid.config.settings.model import KINDS, Settings, TlsSettings, Upstream, load_settings
from blockaid.query.errors import SetupError
from harness.servers import ROOT, scratch_server

REQUIRED = {"policy": "policy", "upstream": "mysql://app@127.0.0.1/shop"}
DOCS = (ROOT / "docs/configuration.md").read_text()


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(toml="", flags=REQUIRED, **environ):
    Path("etc").mkdir(exist_ok=True)
    Path("etc/b.toml").write_text(toml, encoding="utf-8")
    return load_settings(Path("etc/b.toml"), flags, environ)


def test_defaults():
    settings = load()
    assert settings == Settings(Path("policy"), Upstream("127.0.0.1", 3306, "app", "", "shop"))
    assert (settings.listen, settings.mode) == (("127.0.0.1", 3307), "enforce")
    assert settings.client_tls() is settings.upstream.tls_context() is None


def test_flags_override_the_environment_which_overrides_the_file():
    toml = 'format = 1\nmode = "shadow"\n[solver]\ntimeout = 1\nworkers = 7\nchase = true'
    flags = REQUIRED | {"solver.chase": False, "mode": None}
    settings = load(toml, flags, BLOCKAID_SOLVER_TIMEOUT="2.5", BLOCKAID_SOLVER_CHASE="yes", BLOCKAID_MODE="")
    solver = settings.solver
    assert (settings.mode, solver.workers, solver.timeout, solver.chase) == ("shadow", 7, 2.5, False)


def test_which_file_is_read():
    Path("blockaid.toml").write_text("listen = 1")
    Path("other.toml").write_text("listen = 2")
    assert load_settings(None, REQUIRED, {}).listen[1] == 1
    assert load_settings(None, REQUIRED, {"BLOCKAID_CONFIG": "other.toml"}).listen[1] == 2
    assert load("listen = 3", BLOCKAID_CONFIG="other.toml").listen[1] == 3


def test_paths_in_a_file_are_relative_to_it():
    settings = load('policy = "views"\nupstream = "mysql://a@127.0.0.1/b"\nlisten = "./s"', {}, BLOCKAID_LOG="log")
    assert (settings.policy, settings.listen, settings.log) == (Path("etc/views"), "etc/s", Path("log"))


def test_lists_sizes_and_zones():
    settings = load(
        'exempt_accounts = ["Migrator"]\nlimits = { trace_bytes = "2 MiB" }\nclock.time_zone = "-05:30"',
        BLOCKAID_SOLVER_PROVERS="Z3, cvc5",
        BLOCKAID_LIMITS_STATEMENT_BYTES="1000",
    )
    assert (settings.exempt_accounts, settings.solver.provers) == (("Migrator",), ("z3", "cvc5"))
    assert (settings.limits.trace_bytes, settings.limits.statement_bytes) == (2**21, 1000)
    assert settings.clock.tzinfo.utcoffset(None) == -datetime.timedelta(hours=5, minutes=30)


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("localhost:1", ("localhost", 1)),
        ("[::1]:0", ("::1", 0)),
        (":9", ("127.0.0.1", 9)),
        ("9", ("127.0.0.1", 9)),
        ("/run/b.sock", "/run/b.sock"),
    ],
)
def test_listen(text, address):
    assert load(BLOCKAID_LISTEN=text).listen == address


def test_a_url_is_percent_decoded_and_its_password_is_never_shown():
    settings = load(flags=REQUIRED | {"upstream": "mysql://a%40b:hunter2%2F@:@[::1]:3310/my%20db"})
    assert settings.upstream == Upstream("::1", 3310, "a@b", "hunter2/@:", "my db")
    assert "hunter2" not in repr(settings)


@pytest.mark.parametrize(
    "url",
    [
        "postgres://a:hunter2@h/d",
        "a:hunter2@h/d",
        "mysql://a:hunter2@h",
        "mysql://:hunter2@h/d",
        "mysql://a:hunter2/d",
        "mysql://a:hunter2#@h/d",
        "mysql://a:12/hunter2@h/d",
        "mysql://a:[hunter2]@h:x/d",
        "mysql://a@h/d?password=hunter2",
    ],
)
def test_a_bad_url_is_not_quoted(url):
    with pytest.raises(SetupError, match=r"^--upstream .*mysql://user:password@") as raised:
        load(flags=REQUIRED | {"upstream": url})
    assert "hunter2" not in str(raised.value)


def test_the_strongest_source_of_a_password_wins():
    Path("secret").write_bytes(b"from a file \r\n")
    toml, flags = '[upstream]\nurl = "mysql://a:from-the-url@127.0.0.1/d"', {"policy": "p"}
    assert load(toml, flags).upstream.password == "from-the-url"
    assert load(toml, flags, BLOCKAID_UPSTREAM_PASSWORD_FILE="secret").upstream.password == "from a file "
    assert load(toml, BLOCKAID_UPSTREAM_PASSWORD="variable").upstream.password == "variable"
    flags["upstream"] = "mysql://a:flag@127.0.0.1/d"
    assert load(toml, flags, BLOCKAID_UPSTREAM_PASSWORD="variable").upstream.password == "flag"


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ("\nformat = 2\nnovelty = 1", "2: format 2 needs a newer Blockaid"),
        ('format = "1"', "1: format must be the number 1"),
        ("[solver]\n\ntimout = 1", "3: unknown setting 'solver.timout'; did you mean solver.timeout?"),
        ("\n[solvers]\ntimeout = 1", "2: unknown setting 'solvers'; did you mean solver?"),
        ("timeout = 1", "1: unknown setting 'timeout'; did you mean solver.timeout?"),
        ('[cache]\nmode = "shadow"', "2: unknown setting 'cache.mode'; mode belongs above the first section"),
        ("cache = false", "1: cache must be a section"),
        ('[solver]\ntimeout = "5"', "2: solver.timeout must be a number of seconds, such as 0.5, not the string '5'"),
        ("\nsolver = { timeout = nan }", "2: solver.timeout must be a number of seconds"),
        ("solver.timeout = 0", "1: solver.timeout must be more than 0"),
        ("solver.workers = true", "1: solver.workers must be a whole number of at least 1, not true"),
        ("cache.enabled = 0", "1: cache.enabled must be true or false"),
        ('exempt_accounts = "root"', "1: exempt_accounts must be a list"),
        ('exempt_accounts = [""]', "1: exempt_accounts has an item that must be a string that is not empty"),
        ('solver.provers = ["z4"]', "1: solver.provers has an item that must be one of z3, cvc5, vampire, eprover"),
        ('limits.trace_bytes = "1 parsec"', "1: limits.trace_bytes must be a number of bytes"),
        ('listen = "localhost:70000"', "1: listen must be HOST:PORT"),
        ('clock.time_zone = "Mars/Olympus"', "1: clock.time_zone must be UTC"),
        ("[tls]\nrequired = true", "2: tls.required needs tls.certificate"),
        ('[upstream]\ntls = "required"\nca = "ca.pem"', "3: upstream.ca would not be checked"),
        ("upstream.password = 1234", "1: upstream.password must be a string in quotes"),
        ("\nmode = shadow", "2: not valid TOML: invalid value; text goes in straight quotes"),
        ("listen =\u00a01", "1: not valid TOML: invalid value; the line holds the invisible character U+00A0"),
        ('\nmode = "shadow', "2: not valid TOML"),
    ],
)
def test_a_mistake_names_file_line_and_cause(toml, message):
    with pytest.raises(SetupError) as raised:
        load(toml)
    assert str(raised.value).startswith(f"etc/b.toml:{message}")


def test_mistakes_in_the_environment(caplog):
    with pytest.raises(SetupError, match=r"^BLOCKAID_CACHE_ENABLED must be true or false, not 'maybe'$"):
        load(BLOCKAID_CACHE_ENABLED="maybe")
    load(BLOCKAID_SOLVER_TIMOUT="1", BLOCKAID_PORT="3307")
    assert caplog.messages == ["BLOCKAID_SOLVER_TIMOUT is not a setting; did you mean BLOCKAID_SOLVER_TIMEOUT?"]


def test_the_docs_list_every_setting_and_their_example_loads():
    assert set(re.findall(r"(?m)^\| `([a-z_.]+)` \|", DOCS)) == set(KINDS)
    example = re.search(r"(?s)```toml\n(.*?)```", DOCS)[1]
    assert load(example, {}).exempt_accounts == ("migrator",)


def self_signed(folder, name):
    """The paths of a new certificate for `name`, and of its key."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject, day = x509.Name.from_rfc4514_string(f"CN={name}"), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), critical=False)
    pem, paths = serialization.Encoding.PEM, (folder / f"{name}.crt", folder / f"{name}.key")
    paths[0].write_bytes(certificate.sign(key, hashes.SHA256()).public_bytes(pem))
    paths[1].write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
    return paths


def test_the_proxys_certificate(tmp_path):
    def context(*paths):
        return Settings(Path(), Upstream(), tls=TlsSettings(*paths)).client_tls()

    certificate, key = self_signed(tmp_path, "proxy.test")
    assert context(certificate, key).protocol == ssl.PROTOCOL_TLS_SERVER
    with pytest.raises(SetupError, match="its unencrypted private key"):
        context(certificate, self_signed(tmp_path, "other.test")[1])
    with pytest.raises(SetupError, match="missing: cannot be read"):
        context(certificate, tmp_path / "missing")


def test_each_tls_mode_checks_what_it_says(tmp_path):
    certificate, key = self_signed(tmp_path, "db.test")
    stranger, _ = self_signed(tmp_path, "stranger.test")
    with scratch_server(options=[f"--ssl-cert={certificate}", f"--ssl-key={key}"]) as server:
        server.execute(
            None, "CREATE DATABASE d", "CREATE USER u@localhost REQUIRE SSL", "GRANT ALL ON d.* TO u@localhost"
        )

        def read(tls, ca=None):
            return read_schema(Upstream(server.host, server.port, "u", "", "d", tls=tls, ca=ca))

        assert read("required").database == read("verify-ca", certificate).database == "d"
        for tls, ca, message in (
            ("disabled", None, "refused the login"),
            ("verify-ca", stranger, "certificate verify failed"),
            ("verify-identity", certificate, "mismatch"),
            ("verify-ca", key, "holds no certificate"),
        ):
            with pytest.raises(SetupError, match=message):
                read(tls, ca)
