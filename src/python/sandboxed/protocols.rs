//! Applications of frameworks that the engine has no adapter for, and that have no tests.

use super::story::Story;

const FRAMEWORKS: &str = "pytest==8.4.2\nsentry-sdk==2.78.0\nbottle==0.13.4\nfalcon==4.1.0\ntornado==6.5.2\naiohttp==3.12.15\n";
const FIX: (&str, &str) = ("int(dose)", "len(dose)");

/// Production's event, as an integration would send it from inside the framework's handler.
const REPORTING: &str = r#"
import clinic
def report(error):
    request = {"method": "POST", "url": "https://clinic.example/doses", "query_string": "unit=ml", "data": {"dose": "half"}}
    request["headers"] = {"Content-Type": "application/json"}
    sentry_sdk.get_global_scope().add_event_processor(lambda event, _: {**event, "request": request})
    sentry_sdk.capture_exception(error)
try:
    clinic.measure("half", "ml")
except ValueError as error:
    report(error)
"#;

async fn test_for(application: &str) -> String {
    let source = format!(
        "def measure(dose, unit):\n    return f'{{int(dose)}} {{unit.upper()}}'\n{application}"
    );
    let story = Story::of(FRAMEWORKS, &[("clinic.py", &source)], REPORTING).await;
    let test = story.goes_green(FIX.0, FIX.1).await;
    assert_eq!(test.entry_point, "POST /doses", "{}", test.test_source);
    test.test_source
}

#[tokio::test]
async fn a_wsgi_application_that_keeps_its_errors_to_itself() {
    let application = r#"
import bottle
def make_app():
    site = bottle.Bottle()
    site.post("/doses")(lambda: measure(bottle.request.json["dose"], bottle.request.query["unit"]))
    return site
"#;
    assert!(
        test_for(application)
            .await
            .contains("setup_testing_defaults(environ)")
    );
}

#[tokio::test]
async fn an_asgi_application() {
    let application = r#"
import falcon.asgi
class Doses:
    async def on_post(self, request, response):
        response.text = measure((await request.get_media())["dose"], request.params["unit"])
api = falcon.asgi.App()
api.add_route("/doses", Doses())
"#;
    assert!(test_for(application).await.contains("await app(scope"));
}

#[tokio::test]
async fn tornado_through_its_test_server() {
    let application = r#"
import json, tornado.web
class Doses(tornado.web.RequestHandler):
    def post(self):
        self.write(measure(json.loads(self.request.body)["dose"], self.get_argument("unit")))
def make_app():
    return tornado.web.Application([("/doses", Doses)])
"#;
    assert!(
        test_for(application)
            .await
            .contains("(tornado.testing.AsyncHTTPTestCase):")
    );
}

#[tokio::test]
async fn aiohttp_through_its_test_server() {
    let application = r#"
from aiohttp import web
async def doses(request):
    return web.Response(text=measure((await request.json())["dose"], request.query["unit"]))
def create_app():
    app = web.Application()
    app.router.add_post("/doses", doses)
    return app
"#;
    assert!(
        test_for(application)
            .await
            .contains("TestClient(TestServer(app))")
    );
}
