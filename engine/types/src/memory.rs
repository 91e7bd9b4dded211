//! Memory accounting. Whatever grows with its input holds a [`Reservation`], and spills or fails when refused.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::{Result, error};

/// A limit on bytes in use, within its parent's: a query's budget is a child of the process's.
#[derive(Debug)]
pub struct MemoryBudget {
    /// The setting to name when the limit is hit.
    setting: &'static str,
    limit_bytes: usize,
    used_bytes: AtomicUsize,
    peak_bytes: AtomicUsize,
    parent: Option<Arc<MemoryBudget>>,
}

impl MemoryBudget {
    /// The budget of a whole process. Here and below, a limit of zero is no limit.
    pub fn root(limit_bytes: usize) -> Arc<Self> {
        Self::new("max_server_memory_usage", limit_bytes, None)
    }

    /// The budget of one query.
    pub fn child(self: &Arc<Self>, limit_bytes: usize) -> Arc<Self> {
        Self::new("max_memory_usage", limit_bytes, Some(self.clone()))
    }

    fn new(setting: &'static str, limit_bytes: usize, parent: Option<Arc<Self>>) -> Arc<Self> {
        let limit_bytes = if limit_bytes == 0 { usize::MAX } else { limit_bytes };
        Arc::new(MemoryBudget { setting, limit_bytes, used_bytes: 0.into(), peak_bytes: 0.into(), parent })
    }

    /// An empty reservation, to be resized.
    pub fn reserve(self: &Arc<Self>) -> Reservation {
        Reservation { budget: self.clone(), bytes: 0 }
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes.load(Relaxed)
    }

    pub fn peak_bytes(&self) -> usize {
        self.peak_bytes.load(Relaxed)
    }

    /// How much more this budget and its ancestors would grant.
    pub fn available_bytes(&self) -> usize {
        let own = self.limit_bytes.saturating_sub(self.used_bytes());
        self.parent.as_ref().map_or(own, |parent| own.min(parent.available_bytes()))
    }

    fn grow(&self, bytes: usize) -> Result<()> {
        let fits = |used: usize| used.checked_add(bytes).filter(|total| *total <= self.limit_bytes);
        let before = self.used_bytes.fetch_update(Relaxed, Relaxed, fits).map_err(|used| {
            let (wanted, limit, setting) = (used.saturating_add(bytes), self.limit_bytes, self.setting);
            error!(MEMORY_LIMIT_EXCEEDED, "Memory limit exceeded: would use {wanted} bytes, and {setting} is {limit}")
        })?;
        if let Some(Err(refusal)) = self.parent.as_ref().map(|parent| parent.grow(bytes)) {
            self.used_bytes.fetch_sub(bytes, Relaxed);
            return Err(refusal);
        }
        self.peak_bytes.fetch_max(before + bytes, Relaxed);
        Ok(())
    }

    fn shrink(&self, bytes: usize) {
        self.used_bytes.fetch_sub(bytes, Relaxed);
        if let Some(parent) = &self.parent {
            parent.shrink(bytes);
        }
    }
}

/// Bytes held against a budget until dropped.
#[derive(Debug)]
pub struct Reservation {
    budget: Arc<MemoryBudget>,
    bytes: usize,
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Holds `bytes` in all. A refusal leaves the reservation as it was.
    pub fn resize(&mut self, bytes: usize) -> Result<()> {
        match bytes.checked_sub(self.bytes) {
            Some(more) => self.budget.grow(more)?,
            None => self.budget.shrink(self.bytes - bytes),
        }
        self.bytes = bytes;
        Ok(())
    }

    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        self.resize(self.bytes.saturating_add(bytes))
    }

    pub fn release(&mut self) {
        self.budget.shrink(std::mem::take(&mut self.bytes));
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.release();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_by_the_parent_leaves_nothing_held() {
        let process = MemoryBudget::root(100);
        let query = process.child(0);
        let mut held = query.reserve();
        held.grow(60).unwrap();
        assert!(held.grow(41).unwrap_err().message.contains("max_server_memory_usage"));
        assert_eq!((query.used_bytes(), query.available_bytes()), (60, 40));
        drop(held);
        assert_eq!((process.used_bytes(), process.peak_bytes()), (0, 60));
    }
}
