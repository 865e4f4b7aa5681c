//! A pool's identity, which a copy of its devices has too until one of the two is given a new one.
//!
//! The stored UUIDs never change. A new identity is one setting, a salt, that changes every UUID as users see it.

use super::Pool;
use crate::base::error::Result;

const KEY: &str = "identity/salt";

impl Pool {
    pub(super) async fn load_identity(&self) -> Result<()> {
        match self.setting(KEY).await {
            Ok(salt) => _ = self.shards.salt.set(salt.and_then(|salt| salt.try_into().ok()).unwrap_or_default()),
            Err(error) if error.is_media_error() => tracing::warn!("the pool has the identity of its format: {error}"),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Gives the pool and all its objects new UUIDs from the next opening on, and returns the pool's.
    pub(crate) async fn renew_identity(&self, new: uuid::Uuid) -> Result<[u8; 16]> {
        let mut salt =
            (u128::from_le_bytes(new.into_bytes()) ^ u128::from_le_bytes(self.shards.superblock.pool)).to_le_bytes();
        // Each UUID keeps its version and variant.
        (salt[6], salt[8]) = (salt[6] & 0x0f, salt[8] & 0x3f);
        self.set_setting(KEY, Some(salt.to_vec())).await?;
        Ok(std::array::from_fn(|index| self.shards.superblock.pool[index] ^ salt[index]))
    }
}
