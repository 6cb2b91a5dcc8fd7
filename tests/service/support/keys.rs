//! An RSA key for the fakes, made once with OpenSSL so that none is committed.

use std::process::Command;
use std::sync::LazyLock;

pub struct Rsa {
    /// PKCS #1, as GitHub gives it.
    pub private: String,
    pub public: String,
}

pub static RSA: LazyLock<Rsa> = LazyLock::new(|| {
    super::system::require("openssl", &["openssl"]);
    let folder = tempfile::tempdir().unwrap();
    let openssl = |arguments: &str| {
        let output = Command::new("openssl")
            .args(arguments.split(' '))
            .current_dir(&folder)
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    openssl("genrsa -out key.pem 2048");
    Rsa {
        private: openssl("rsa -in key.pem -traditional"),
        public: openssl("rsa -in key.pem -pubout"),
    }
});
