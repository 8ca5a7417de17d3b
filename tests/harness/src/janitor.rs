//! Clean-up that happens however this process ends.
//!
//! Each job is a shell in a process group of its own, which waits for its standard input to close.
//! That happens on a drop, on exit, and when this process is killed.

use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, Once, OnceLock};

static JOBS: Mutex<Vec<Child>> = Mutex::new(Vec::new());

fn finish(mut job: Child) {
    drop(job.stdin.take());
    job.wait().expect("the clean-up shell is a child of this process");
}

/// Statics are never dropped, so their jobs are awaited here.
extern "C" fn finish_all() {
    JOBS.lock().map(|mut jobs| std::mem::take(&mut *jobs)).unwrap_or_default().into_iter().for_each(finish);
}

pub(crate) struct Janitor(u32);

impl Janitor {
    pub fn new(script: &str, argument: impl AsRef<OsStr>) -> Self {
        static AT_EXIT: Once = Once::new();
        // SAFETY: `finish_all` is a plain function that does not unwind.
        AT_EXIT.call_once(|| assert_eq!(unsafe { libc::atexit(finish_all) }, 0));
        let mut shell = Command::new("sh");
        shell.arg("-c").arg(format!("trap '' INT TERM HUP; read -r _; {script}")).arg("sh").arg(argument);
        let job =
            shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0).spawn();
        let mut jobs = JOBS.lock().unwrap();
        jobs.push(job.expect("sh starts"));
        Self(jobs[jobs.len() - 1].id())
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        let job = JOBS.lock().unwrap().extract_if(.., |job| job.id() == self.0).next();
        job.into_iter().for_each(finish);
    }
}

/// The user and group that servers run as when this process is root, which PostgreSQL refuses to be.
pub(crate) fn unprivileged() -> Option<(u32, u32)> {
    static IDS: OnceLock<Option<(u32, u32)>> = OnceLock::new();
    let id = |arguments: &[&str]| crate::try_run(Command::new("id").args(arguments)).ok()?.parse().ok();
    let of = |user| id(&["-u", user]).zip(id(&["-g", user]));
    *IDS.get_or_init(|| {
        (id(&["-u"]) == Some(0))
            .then(|| of("postgres").or_else(|| of("nobody")).expect("a user other than root"))
    })
}

/// A temporary folder. At its end, the process of each `*.pid` file in it is stopped, and it is removed.
pub struct Scratch {
    path: PathBuf,
    _janitor: Janitor,
}

impl Scratch {
    pub fn new() -> Self {
        const SWEEP: &str = r#"
            for attempt in 1 2 3 4 5; do
                for file in "$1"/*.pid "$1"/*/*.pid; do
                    pid=$(head -n 1 "$file" | tr -d -) && [ -n "$pid" ] && kill -QUIT "$pid" || continue
                    waited=0
                    while [ -e "$file" ] && kill -0 "$pid" && [ $((waited += 1)) -lt 250 ]; do sleep 0.02; done
                    # PgBouncer ignores that signal if it has inherited that from a shell's background job.
                    [ $waited -lt 250 ] || kill -KILL "$pid"
                done
                rm -rf "$1" && break
                sleep 1
            done"#;
        // Not TMPDIR: a socket's path must be short, and another user must be able to reach it.
        let path = PathBuf::from(format!("/tmp/scopepool-{:012x}", fastrand::u64(..1 << 48)));
        let janitor = Janitor::new(SWEEP, &path);
        std::fs::create_dir(&path).expect("a temporary folder");
        let scratch = Self { path, _janitor: janitor };
        scratch.give_away(&scratch.path);
        scratch
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    fn give_away(&self, path: &Path) {
        if let Some((user, group)) = unprivileged() {
            std::os::unix::fs::chown(path, Some(user), Some(group)).expect("root can chown");
        }
    }

    /// Writes a file that only the servers' user can read.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path.join(name);
        std::fs::write(&path, content).expect("the folder is writable");
        std::fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600))
            .expect("it is ours");
        self.give_away(&path);
        path
    }

    /// Copies a file or a folder of `other`'s to here.
    pub(crate) fn copy_from(&self, other: &Self, name: &str) {
        crate::run(self.command("cp").arg("-Rp").arg(other.path.join(name)).arg("."));
    }

    /// A command that runs in this folder as the servers' user, without the caller's `PG*` variables.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.path).env("LC_ALL", "C");
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"PG")) {
            command.env_remove(name);
        }
        if let Some((user, group)) = unprivileged() {
            command.uid(user).gid(group);
        }
        command
    }
}

impl Default for Scratch {
    fn default() -> Self {
        Self::new()
    }
}
