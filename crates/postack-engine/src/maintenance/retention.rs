//! Prunes finished messages in small batches, beside live traffic.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use postack_model::{Error, ErrorKind, Result, Side};
use postack_store::{
    Store,
    operator::{Filter, Record},
};

use crate::runtime::{Next, Task};

/// Prunes one side's messages when they have been finished for `age`, and issues that have been resolved that long.
pub struct Retention {
    store: Store,
    side: Side,
    age: Duration,
    interval: Duration,
}

impl Retention {
    /// It looks four times in that time, and at least once a minute.
    pub fn new(store: &Store, side: Side, age: Duration) -> Self {
        let interval = (age / 4).clamp(Duration::from_millis(250), Duration::from_secs(60));
        Self { store: store.clone(), side, age, interval }
    }
}

impl Task for Retention {
    const NAME: &'static str = "retention";
    const HOLDS_WORK: bool = false;

    async fn run_once(&mut self) -> Result<Next> {
        prune(&self.store, &Filter::all().side(self.side).older_than(self.age), None).await?;
        self.store.prune_issues(self.age).await.map(|_| Next::After(self.interval))
    }
}

/// A file of JSON lines that messages are written to before they are pruned.
pub struct Archive {
    path: PathBuf,
    file: Arc<File>,
}

/// Prunes the matches that are finished, and returns how many.
pub async fn prune(store: &Store, filter: &Filter, archive: Option<&Archive>) -> Result<u64> {
    let (mut pruning, mut count) = (store.pruning(filter).await?, 0);
    loop {
        let began = Instant::now();
        let Some((side, keys)) = pruning.next_batch().await? else { return Ok(count) };
        if let Some(archive) = archive {
            archive.append(&store.records(side, keys.clone()).await?).await?;
        }
        count += store.prune(side, keys).await?;
        // Leaves the database to others for half of the time.
        tokio::time::sleep(began.elapsed()).await;
    }
}

impl Archive {
    /// Opens `path` for appending, and creates it if need be.
    pub fn open(path: &Path) -> Result<Self> {
        let open = || {
            let mut file = File::options().read(true).append(true).create(true).open(path)?;
            // A line that a crash tore must not swallow the next.
            let mut last = [b'\n'];
            if file.metadata()?.len() > 0 {
                file.seek(SeekFrom::End(-1))?;
                file.read_exact(&mut last)?;
            }
            if last != [b'\n'] {
                file.write_all(b"\n")?;
            }
            #[cfg(unix)]
            File::open(std::path::absolute(path)?.parent().unwrap_or(path))?.sync_all()?;
            Ok(file)
        };
        Ok(Self { path: path.to_owned(), file: Arc::new(open().map_err(|error| unwritable(path, error))?) })
    }

    /// Returns once the records are on disk.
    async fn append(&self, records: &[Record]) -> Result<()> {
        let mut lines = Vec::new();
        for record in records {
            serde_json::to_writer(&mut lines, record).map_err(|error| unwritable(&self.path, error.into()))?;
            lines.push(b'\n');
        }
        let file = self.file.clone();
        let written =
            tokio::task::spawn_blocking(move || (&*file).write_all(&lines).and_then(|()| file.sync_data())).await;
        written.unwrap_or_else(|error| Err(error.into())).map_err(|error| unwritable(&self.path, error))
    }
}

fn unwritable(path: &Path, error: io::Error) -> Error {
    Error::caused(ErrorKind::Io, &format!("cannot write the archive {}", path.display()), error)
}
