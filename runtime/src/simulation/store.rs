//! An object store whose writes fail, land late, or land and are reported as failed.

use async_trait::async_trait;
use futures::stream::BoxStream;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use parking_lot::Mutex;

use super::faults::{self, Sabotage};

#[derive(Debug, Default)]
pub struct UnreliableStore {
    real: InMemory,
    /// Writes that timed out and are still on their way.
    stalled: Mutex<Vec<(Path, PutPayload, PutOptions)>>,
}

fn failure<T>() -> Result<T> {
    Err(Error::Generic { store: "simulation", source: "it was made to fail".into() })
}

fn without_txn(commit: PutPayload) -> PutPayload {
    let text = String::from_utf8(bytes::Bytes::from(commit).into()).unwrap();
    text.split_inclusive('\n').filter(|line| !line.starts_with("{\"txn\"")).collect::<String>().into()
}

impl UnreliableStore {
    async fn land_some(&self) {
        let landing: Vec<_> = self.stalled.lock().extract_if(.., |_| faults::choose(3) == 1).collect();
        for (location, payload, options) in landing {
            _ = self.real.put_opts(&location, payload, options).await;
        }
    }
}

impl std::fmt::Display for UnreliableStore {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.real.fmt(f)
    }
}

#[async_trait]
impl ObjectStore for UnreliableStore {
    async fn put_opts(&self, location: &Path, mut payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        if location.extension() == Some("json") && faults::is_sabotaged(|it| it == Sabotage::Txn) {
            payload = without_txn(payload);
        }
        faults::step();
        self.land_some().await;
        let fails = faults::fails();
        faults::trace(format_args!("put {location}, fails: {fails}"));
        if !fails {
            return self.real.put_opts(location, payload, options).await;
        }
        match faults::choose(3) {
            0 => {}
            1 => self.stalled.lock().push((location.clone(), payload, options)),
            _ => _ = self.real.put_opts(location, payload, options).await,
        }
        failure()
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.real.put_multipart_opts(location, options).await
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        if location.extension() == Some("json") && faults::fails() {
            return failure();
        }
        self.real.get_opts(location, options).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.real.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.real.list(prefix)
    }

    /// This follows each commit, so the process may end knowing nothing of one.
    fn list_with_offset(&self, prefix: Option<&Path>, offset: &Path) -> BoxStream<'static, Result<ObjectMeta>> {
        faults::step();
        self.real.list_with_offset(prefix, offset)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.real.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.real.copy_opts(from, to, options).await
    }
}
