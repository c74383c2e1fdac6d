//! Decides when `watch` reloads: once the files have been left alone for a while, if they differ from what was read.
//!
//! It polls, which works through any symbolic link and on any file system. Everything here blocks.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::config::FileRead;

pub(super) const LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// How long the files must stay unchanged. A half-written file can be valid, so only time shows that its writer has
/// finished. With two checks and the reload, this must stay within the documented 5 s.
const REST: Duration = Duration::from_secs(3);

/// File metadata that any write or replacement changes.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Stamp {
    identity: (u64, u64),
    size: u64,
    /// Unlike the time of modification, this cannot be set back.
    changed: SystemTime,
}

/// `None` if there is no such file.
fn stamp(path: &Path) -> Option<Stamp> {
    let found = path.metadata().ok()?;
    let changed = Duration::new(found.ctime().try_into().unwrap_or(0), found.ctime_nsec().try_into().unwrap_or(0));
    Some(Stamp { identity: (found.dev(), found.ino()), size: found.len(), changed: UNIX_EPOCH + changed })
}

pub(super) struct Watcher {
    /// What the last attempt read, even if it failed: the same files would only fail again.
    read: Vec<FileRead>,
    stamps: HashMap<PathBuf, Option<Stamp>>,
    /// When to compare contents, if no stamp changes until then.
    compare_at: Option<Instant>,
}

impl Watcher {
    /// Starts without stamps, so the contents are compared once in any case. That finds changes from before the first
    /// check.
    pub(super) fn new(read: Vec<FileRead>) -> Self {
        Self { read, stamps: HashMap::new(), compare_at: None }
    }

    /// Looks at the files, and says whether to read them again.
    pub(super) fn is_due(&mut self, now: Instant) -> bool {
        let mut changed = false;
        for (path, known) in &mut self.stamps {
            let found = stamp(path);
            changed |= std::mem::replace(known, found) != found;
        }
        if self.stamps.is_empty() {
            self.stamps = self.read.iter().map(|file| (file.path.clone(), stamp(&file.path))).collect();
            changed = true;
        }
        if changed {
            self.compare_at = Some(now + REST);
        }
        self.compare_at.take_if(|at| now >= *at).is_some() && self.read.iter().any(FileRead::is_outdated)
    }

    /// Whether `files`, just read after `is_due`, had been unchanged for long enough. If not, schedules another check.
    pub(super) fn were_at_rest(&mut self, files: &[FileRead], now: Instant, date: SystemTime) -> bool {
        let still_needed = |file: &FileRead| {
            let found = stamp(&file.path);
            match (self.stamps.insert(file.path.clone(), found), found) {
                (Some(known), _) if known != found => REST,
                // Only the new configuration names this file, so there is no earlier stamp: go by its ctime.
                (None, Some(found)) => REST.saturating_sub(date.duration_since(found.changed).unwrap_or_default()),
                _ => Duration::ZERO,
            }
        };
        let wait = files.iter().map(still_needed).max().filter(|wait| !wait.is_zero());
        self.compare_at = wait.map(|wait| now + wait);
        wait.is_none()
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tempfile::TempDir;

    use super::*;
    use crate::config::{Config, Overrides};

    const ROUTES: &str = "routes = [{ path = '/*', buckets = [] }]\n";
    const WITH_KEYS: &str = "client = { key = ['jwt'], jwt.jwks_file = 'keys.json' }\n";

    struct Scene {
        folder: TempDir,
        watcher: Watcher,
        now: Instant,
    }

    impl Scene {
        fn new(toml: &str) -> Self {
            let mut scene =
                Self { folder: TempDir::new().unwrap(), watcher: Watcher::new(Vec::new()), now: Instant::now() };
            scene.write("config.toml", toml);
            scene.watcher = Watcher::new(scene.load());
            scene
        }

        fn write(&self, name: &str, text: &str) {
            fs::write(self.folder.path().join(name), text).unwrap();
        }

        fn load(&self) -> Vec<FileRead> {
            let mut files = Vec::new();
            _ = Config::load_with(&self.folder.path().join("config.toml"), &Overrides::default(), &mut files);
            files
        }

        /// Looks for so many seconds, and returns how long after the first look it became due.
        fn watch(&mut self, seconds: u32) -> Option<Duration> {
            (0..seconds * 4).map(|look| LOOK_INTERVAL * look).find(|_| {
                self.now += LOOK_INTERVAL;
                self.watcher.is_due(self.now)
            })
        }
    }

    #[test]
    fn a_change_before_the_first_look_is_found() {
        let mut scene = Scene::new("workers = 1");
        scene.write("config.toml", "workers = 2");
        assert_eq!(scene.watch(5), Some(REST));
    }

    #[test]
    fn the_same_contents_are_not_read_again_even_if_they_failed() {
        let mut scene = Scene::new("not TOML");
        assert_eq!(scene.watch(60), None);
        scene.write("config.toml", "");
        assert_eq!(scene.watch(1), None);
        scene.write("config.toml", "not TOML");
        assert_eq!(scene.watch(60), None);
    }

    #[test]
    fn a_file_that_keeps_growing_is_waited_for() {
        let mut scene = Scene::new(ROUTES);
        for lines in 1..10 {
            scene.write("config.toml", &"#\n".repeat(lines));
            assert_eq!(scene.watch(2), None);
        }
        assert_eq!(scene.watch(5), Some(REST - Duration::from_secs(2)));
    }

    #[test]
    fn a_missing_file_is_watched_for() {
        let mut scene = Scene::new(&format!("{ROUTES}{WITH_KEYS}"));
        assert_eq!(scene.watch(60), None);
        scene.write("keys.json", "{}");
        assert_eq!(scene.watch(5), Some(REST));
    }

    #[test]
    fn a_write_that_begins_just_before_the_reading_puts_the_reload_off() {
        let mut scene = Scene::new(ROUTES);
        scene.write("config.toml", "workers = 2");
        assert!(scene.watch(5).is_some());
        scene.write("config.toml", "work");
        assert!(!scene.watcher.were_at_rest(&scene.load(), scene.now, SystemTime::now() + REST));
        assert_eq!(scene.watch(5), Some(REST - LOOK_INTERVAL));
        assert!(scene.watcher.were_at_rest(&scene.load(), scene.now, SystemTime::now()));
    }

    #[test]
    fn a_newly_named_file_has_to_rest_too() {
        for (age, wait) in [(1, Some(Duration::from_secs(2) - LOOK_INTERVAL)), (3, None)] {
            let mut scene = Scene::new(ROUTES);
            scene.write("config.toml", &format!("{ROUTES}{WITH_KEYS}"));
            assert!(scene.watch(5).is_some());
            scene.write("keys.json", "{");
            let date = stamp(&scene.folder.path().join("keys.json")).unwrap().changed + Duration::from_secs(age);
            assert_eq!(scene.watcher.were_at_rest(&scene.load(), scene.now, date), wait.is_none());
            assert_eq!(scene.watch(5), wait);
        }
    }
}
