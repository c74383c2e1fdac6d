//! The command's arguments into files: folders are walked, and standard input is saved.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use walkdir::WalkDir;

pub(super) const STDIN: &str = "-";

/// One file to upload.
pub(super) struct Source {
    /// The path to show in results and errors.
    pub path: PathBuf,
    /// Its name on the server: a file's own, or a folder's with the path below it.
    pub name: String,
    pub size: u64,
    /// The copy of standard input. It has no path, so nothing is left behind however the command ends.
    spooled: Option<Arc<File>>,
}

/// A path that gives no file, and why.
pub(super) type Unusable = (PathBuf, io::Error);

impl Source {
    /// Reads standard input to its end. A copy has a length to hold against the quota, and can be sent again.
    pub(super) fn from_stdin(name: &str) -> Result<Self, Unusable> {
        let spool = || {
            let mut file = tempfile::tempfile()?;
            let size = io::copy(&mut io::stdin().lock(), &mut file)?;
            Ok(Self { path: STDIN.into(), name: name.into(), size, spooled: Some(Arc::new(file)) })
        };
        spool().map_err(|error: io::Error| {
            let folder = std::env::temp_dir();
            (STDIN.into(), io::Error::other(format!("cannot copy it to {} (TMPDIR): {error}", folder.display())))
        })
    }

    fn from_file(path: &Path, name: &Path) -> Result<Self, Unusable> {
        let describe = || {
            let metadata = fs::metadata(path)?;
            if metadata.is_dir() {
                return Err(io::Error::other("a link to a folder, which is not followed"));
            }
            if !metadata.is_file() {
                return Err(io::Error::other("not a regular file; to upload a pipe, give it as standard input with -"));
            }
            let name = name.to_str().ok_or_else(|| io::Error::other("its name is not UTF-8"))?;
            Ok(Self { path: path.into(), name: name.into(), size: metadata.len(), spooled: None })
        };
        describe().map_err(|error| (path.into(), error))
    }

    pub(super) fn open(&self) -> io::Result<Arc<File>> {
        self.spooled.clone().map_or_else(|| File::open(&self.path).map(Arc::new), Ok)
    }
}

/// The file at `path`, or all files below it in the order of their names.
pub(super) fn files_at(path: &Path) -> Vec<Result<Source, Unusable>> {
    // `.` and `..` have no name of their own.
    let real_name = || Some(path.canonicalize().ok()?.file_name()?.into());
    let name: PathBuf = path.file_name().map(Into::into).or_else(real_name).unwrap_or_default();
    if !path.is_dir() {
        return vec![Source::from_file(path, &name)];
    }
    let source = |entry: Result<walkdir::DirEntry, walkdir::Error>| match entry {
        Ok(entry) if entry.file_type().is_dir() => None,
        Ok(entry) => Some(Source::from_file(entry.path(), &name.join(entry.path().strip_prefix(path).ok()?))),
        Err(error) => {
            let place = error.path().unwrap_or(path).into();
            Some(Err((place, error.into_io_error().unwrap_or_else(|| io::ErrorKind::Other.into()))))
        }
    };
    let found: Vec<_> = WalkDir::new(path).min_depth(1).sort_by_file_name().into_iter().filter_map(source).collect();
    if found.is_empty() { vec![Err((path.into(), io::Error::other("the folder holds no files")))] } else { found }
}
