//! A stored password that the made-up one in a request matches. Sentry scrubs both.

use crate::python::plan::Node;
use crate::python::probe::Field;
use crate::python::scene::Scene;
use crate::python::syntax::Symbol;
use crate::python::syntax::literal::Literal;
use crate::python::values::fillers;

/// The lowest that bcrypt allows, and so the quickest.
const ROUNDS: i32 = 4;

/// One hash for each way of hashing that the project shows signs of.
pub fn hashes(scene: &Scene, field: &Field) -> Vec<Node> {
    let is_password =
        field.type_name == "text" && field.name.split('_').any(|word| word == "password");
    let Some(text) = fillers("password", Some("str"), None)
        .into_iter()
        .next()
        .filter(|_| is_password)
    else {
        return Vec::new();
    };
    let bytes = Node::from(Literal::Bytes(
        text.literal().map(Literal::text).unwrap_or_default().into(),
    ));
    let salt = Node::call(
        Symbol::qualified("bcrypt", "gensalt"),
        vec![Node::int(ROUNDS)],
    );
    let call = |module, name| Node::call(Symbol::new(module, name), vec![text.clone()]);
    let bcrypt = Node::call(Symbol::qualified("bcrypt", "hashpw"), vec![bytes, salt])
        .method("decode", Vec::new());
    let argon2 = Node::call(Symbol::new("argon2", "PasswordHasher"), Vec::new());
    let ways = [
        (
            "django",
            r"django\.contrib\.auth",
            call("django.contrib.auth.hashers", "make_password"),
        ),
        (
            "werkzeug",
            "check_password_hash",
            call("werkzeug.security", "generate_password_hash"),
        ),
        ("bcrypt", "bcrypt", bcrypt),
        (
            "argon2-cffi",
            "argon2|pwdlib",
            argon2.method("hash", vec![text.clone().required()]),
        ),
    ];
    let is_used = |package: &str, sign| {
        scene.packages.contains_key(package) && !scene.code.grep(sign).is_empty()
    };
    ways.into_iter()
        .filter(|(package, sign, _)| is_used(package, sign))
        .map(|(.., hash)| hash)
        .collect()
}
