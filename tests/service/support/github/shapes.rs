//! The fake's answers, with every field that GitHub's OpenAPI description requires.

use serde_json::{Value, json};

use super::api::{Hub, REPOSITORY_ID};

const DATE: &str = "2026-06-01T12:00:00Z";

/// Required fields that crashcase does not read, by the value they get.
const USER_LINKS: &str = "avatar_url events_url followers_url following_url gists_url html_url organizations_url \
    received_events_url repos_url starred_url subscriptions_url url";
const REPOSITORY_LINKS: &str = "archive_url assignees_url blobs_url branches_url collaborators_url comments_url \
    commits_url compare_url contents_url contributors_url deployments_url downloads_url events_url forks_url \
    git_commits_url git_refs_url git_tags_url git_url hooks_url html_url issue_comment_url issue_events_url \
    issues_url keys_url labels_url languages_url merges_url milestones_url notifications_url pulls_url releases_url \
    ssh_url stargazers_url statuses_url subscribers_url subscription_url svn_url tags_url teams_url trees_url url";
const REPOSITORY_COUNTS: &str = "forks forks_count network_count open_issues open_issues_count size stargazers_count \
    subscribers_count watchers watchers_count";
const REPOSITORY_FLAGS: &str = "archived disabled fork has_discussions has_downloads has_issues has_pages has_projects has_wiki";
const PULL_LINKS: &str = "comments_url commits_url diff_url issue_url patch_url review_comment_url review_comments_url statuses_url url";
/// These are left out of a list's items.
const PULL_COUNTS: &str = "additions changed_files comments commits deletions review_comments";
const PULL_FLAGS: &str = "maintainer_can_modify merged";

pub fn url(hub: &Hub, tail: &str) -> String {
    format!("{}/api/v3/repos/{}/{tail}", hub.origin, hub.full_name)
}

fn filled(mut object: Value, groups: &[(&str, Value)]) -> Value {
    for (names, value) in groups {
        names
            .split(' ')
            .for_each(|name| object[name] = value.clone());
    }
    object
}

fn owner(hub: &Hub) -> Value {
    let owner = json!({"login": hub.owner(), "id": 1, "node_id": "O_1", "gravatar_id": "", "type": "Organization", "site_admin": false});
    filled(owner, &[(USER_LINKS, json!(hub.origin))])
}

pub fn repository(hub: &Hub) -> Value {
    let repository = json!({
        "id": REPOSITORY_ID,
        "node_id": "R_1",
        "name": hub.full_name.split('/').nth(1),
        "full_name": hub.full_name,
        "owner": owner(hub),
        "private": true,
        "default_branch": hub.bare.git(&["symbolic-ref", "--short", "HEAD"]),
        "clone_url": format!("{}/{}.git", hub.origin, hub.full_name),
    });
    let groups = [
        (REPOSITORY_LINKS, json!(hub.origin)),
        (REPOSITORY_COUNTS, json!(0)),
        (REPOSITORY_FLAGS, json!(false)),
        (
            "description homepage language license mirror_url",
            Value::Null,
        ),
        ("created_at pushed_at updated_at", json!(DATE)),
    ];
    filled(repository, &groups)
}

pub fn reference(hub: &Hub, branch: &str, sha: &str) -> Value {
    json!({
        "ref": format!("refs/heads/{branch}"),
        "node_id": "REF_1",
        "url": url(hub, &format!("git/refs/heads/{branch}")),
        "object": {"type": "commit", "sha": sha, "url": url(hub, &format!("git/commits/{sha}"))},
    })
}

pub fn tree(hub: &Hub, sha: &str) -> Value {
    let listing = hub.bare.git(&["ls-tree", sha]).unwrap();
    let entries = listing.lines().map(|line| {
        let fields: Vec<_> = line.splitn(4, [' ', '\t']).collect();
        json!({"mode": fields[0], "type": fields[1], "sha": fields[2], "path": fields[3]})
    });
    json!({"sha": sha, "url": url(hub, &format!("git/trees/{sha}")), "truncated": false, "tree": Value::from_iter(entries)})
}

pub fn commit(hub: &Hub, sha: &str) -> Value {
    let show = |format: &str| {
        hub.bare
            .git(&["show", "--no-patch", &format!("--format={format}"), sha])
            .unwrap()
    };
    let link = |sha: &str| {
        let html_url = format!("{}/{}/commit/{sha}", hub.origin, hub.full_name);
        json!({"sha": sha, "url": url(hub, &format!("git/commits/{sha}")), "html_url": html_url})
    };
    let (tree, person) = (
        show("%T"),
        json!({"name": show("%an"), "email": show("%ae"), "date": show("%aI")}),
    );
    let verification = json!({"verified": false, "reason": "unsigned"});
    let fields = [
        ("node_id", json!("C_1")),
        ("author committer", person),
        ("message", json!(show("%B"))),
        (
            "tree",
            json!({"url": url(hub, &format!("git/trees/{tree}")), "sha": tree}),
        ),
        ("parents", show("%P").split_whitespace().map(link).collect()),
        (
            "verification",
            filled(
                verification,
                &[("payload signature verified_at", Value::Null)],
            ),
        ),
    ];
    filled(link(sha), &fields)
}

pub fn pull_request(hub: &Hub, number: usize, request: &Value) -> Value {
    let side = |key: &str| {
        let branch = request[key].as_str().unwrap();
        let label = format!("{}:{branch}", hub.owner());
        json!({"label": label, "ref": branch, "sha": hub.bare.tip(branch), "repo": repository(hub), "user": owner(hub)})
    };
    let relations = "comments commits html issue review_comment review_comments self statuses";
    let pull = json!({
        "id": 9000 + number,
        "node_id": format!("PR_{number}"),
        "number": number,
        "html_url": format!("{}/{}/pull/{number}", hub.origin, hub.full_name),
        "state": "open",
        "locked": false,
        "draft": request["draft"] == true,
        "title": request["title"],
        "body": request["body"],
        "head": side("head"),
        "base": side("base"),
        "user": owner(hub),
        "labels": [],
        "author_association": "MEMBER",
        "mergeable_state": "unknown",
        "_links": filled(json!({}), &[(relations, json!({"href": hub.origin}))]),
    });
    let groups = [
        (PULL_LINKS, json!(url(hub, &format!("pulls/{number}")))),
        (PULL_COUNTS, json!(0)),
        (PULL_FLAGS, json!(false)),
        (
            "assignee auto_merge closed_at merge_commit_sha mergeable merged_at merged_by milestone",
            Value::Null,
        ),
        ("created_at updated_at", json!(DATE)),
    ];
    filled(pull, &groups)
}

pub fn listed_pull_request(pull: &Value) -> Value {
    let mut listed = pull.clone();
    for name in [
        PULL_COUNTS,
        PULL_FLAGS,
        "mergeable mergeable_state merged_by",
    ]
    .join(" ")
    .split(' ')
    {
        listed.as_object_mut().unwrap().remove(name);
    }
    listed
}
