//! Services that have no adapter of their own.

use super::story::Story;

const CLIENTS: &str =
    "pytest==8.4.2\nsentry-sdk==2.78.0\nboto3==1.35.99\npymemcache==4.0.0\npymongo==4.10.1\n";

#[tokio::test(flavor = "multi_thread")]
async fn boto3_gets_a_region_keys_and_the_answer_that_a_local_kept() {
    let source = "import boto3\n
def queue():\n    return boto3.client('sqs')\n
def first():\n    found = queue().list_queues()\n    return found['QueueUrls'][0]\n";
    let trigger = "import app, os, unittest.mock as mock\nos.environ.update(AWS_DEFAULT_REGION='north', AWS_ACCESS_KEY_ID='a', AWS_SECRET_ACCESS_KEY='b')
mock.patch('botocore.client.BaseClient._make_api_call', return_value={'QueueUrls': []}).start()\napp.first()";
    let story = Story::of(CLIENTS, &[("app.py", source)], trigger).await;

    let test = story.goes_green("[0]", "[:1]").await;

    assert!(
        test.test_source.contains("_make_api_call"),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_library_that_no_table_names_is_answered_where_it_connects() {
    let source = "from pymemcache import Client\ncache = Client(('cache.invalid', 11211))\n
def pace(days):\n    cache.set('days', days)\n    return 30 / days\n";
    let trigger = "import app, unittest.mock as mock\napp.cache = mock.Mock()\napp.pace(0)";
    let story = Story::of(CLIENTS, &[("app.py", source)], trigger).await;

    let test = story.goes_green("/ days", "/ (days or 1)").await;

    assert!(
        test.test_source.contains("Client.set"),
        "{}",
        test.test_source
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mongodb_collection_gives_the_document_that_a_local_kept() {
    let source = "from pymongo import MongoClient\nbooks = MongoClient(connect=False).desk.books\n
def hours(title):\n    book = books.find_one({'title': title})\n    return book['pages'] / 40\n";
    let trigger = "import app, unittest.mock as mock\napp.books = mock.Mock()
app.books.find_one.return_value = {'pages': None}\napp.hours('Emma')";
    let story = Story::of(CLIENTS, &[("app.py", source)], trigger).await;

    story
        .goes_green_by(
            "book['pages']",
            "(book['pages'] or 0)",
            "Collection.find_one",
        )
        .await;
}
