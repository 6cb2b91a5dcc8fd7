//! Environments on real Docker, with real uv.

mod images;
mod index;
mod packages;

use super::testing::Prepared;

#[tokio::test]
async fn pytest_runs_in_the_project_with_its_packages_and_import_roots() {
    let prepared = Prepared::new(&[
        ("api/src/shop/__init__.py", "import six\nPRICE = 3\n"),
        ("api/requirements.txt", "six==1.16.0\n"),
        (
            "api/tests/test_price.py",
            "import shop\ndef test_price(tmp_path): assert shop.PRICE == 3\n",
        ),
    ])
    .await;

    let printed = prepared
        .output("import pytest, six; print(six.__file__); raise SystemExit(pytest.main([]))")
        .await;

    assert!(
        printed.contains("/site-packages/six.py") && printed.contains("1 passed"),
        "{printed}"
    );
    assert_eq!(prepared.environment.packages["six"], "1.16.0");
}

#[tokio::test]
async fn the_local_image_has_what_ordinary_code_expects_of_a_system() {
    let prepared = Prepared::new(&[("app.py", "")]).await;
    let script = "
import ctypes, datetime, getpass, locale, socket, sqlite3, ssl, sys, time, zlib, zoneinfo
ctypes.CDLL('libstdc++.so.6')
print(datetime.datetime(2024, 7, 1, tzinfo=zoneinfo.ZoneInfo('Europe/Berlin')).utcoffset(), time.tzname[0])
print(sqlite3.connect(':memory:').execute('select 1').fetchone(), sys.getfilesystemencoding(), locale.setlocale(locale.LC_ALL, ''))
print(getpass.getuser(), socket.gethostbyname('localhost'), socket.gethostbyname(socket.gethostname()))
print(ssl.create_default_context().cert_store_stats()['x509_ca'] > 0)";

    assert_eq!(
        prepared.output(script).await,
        "2:00:00 UTC\n(1,) utf-8 C.UTF-8\nnobody 127.0.0.1 127.0.0.1\nTrue"
    );
}
