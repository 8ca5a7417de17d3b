//! Pool settings read with serde.

use scopepool::pool::{Check, Purge, Settings, Wait};

use crate::support::fake::Fake;
use crate::support::{ms, secs};

fn read(text: &str) -> Result<String, String> {
    let settings: Settings = toml::from_str(text).map_err(|error| error.to_string())?;
    Ok(format!("{:?}", Fake::default().builder(10).settings(settings)))
}

#[test]
fn a_file_sets_what_the_builder_would() {
    let builder = || Fake::default().builder(10);
    for (text, expected) in [
        ("", builder()),
        ("require_setting = 'app.tenant'", builder().require_setting("app.tenant")),
        ("require_setting = ['a.b', 'role']", builder().require_setting("a.b").require_setting("role")),
        ("require_context = true", builder().require_context(true)),
        (
            "max_size = 8\nwait_timeout = '30s'\nunused_timeout = '5m'",
            builder().max_size(8).unused_timeout(secs(300)),
        ),
        (
            "age_timeout = 'off'\norphan_timeout = '1m 30s'",
            builder().age_timeout(None).orphan_timeout(secs(90)),
        ),
        ("wait = 'forever'\ncheck = 'always'", builder().wait(Wait::Forever).check(Check::Always)),
        (
            "wait = { times = 3, interval = '250ms' }",
            builder().wait(Wait::Retry { times: 3, interval: ms(250) }),
        ),
        (
            "purge = 'failing_connection'\ncheck = '2s'",
            builder().purge(Purge::FailingConnection).check(Check::AfterIdle(secs(2))),
        ),
    ] {
        assert_eq!(read(text), Ok(format!("{expected:?}")));
    }
}

#[test]
fn an_unknown_key_or_a_bad_value_is_named() {
    for (text, words) in [
        ("max_sise = 8", "unknown field `max_sise`"),
        ("wait_timeout = 30", "a duration such as \"30s\""),
        ("check_timeout = '30'", "a duration such as \"30s\""),
        ("dial_timeout = 'off'", "dial_timeout"),
    ] {
        assert!(read(text).unwrap_err().contains(words), "{text}: {:?}", read(text));
    }
}
