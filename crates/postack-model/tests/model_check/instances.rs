//! The two instances of a side, and the leases that they hold.

/// The number that a claim writes into a row.
pub(crate) type Lease = u8;

/// What an instance has in memory, and loses in a crash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Job<Work> {
    pub(crate) id: usize,
    pub(crate) work: Work,
}

/// Each instance has one job at a time. So its index serves as its lease number: it cannot write that number into a
/// row again while it still has the job from an earlier claim.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Instances<Work>([Option<Job<Work>>; 2]);

impl<Work: Copy> Instances<Work> {
    pub(crate) fn idle() -> Self {
        Self([None; 2])
    }

    pub(crate) fn jobs(&self) -> impl Iterator<Item = (Lease, Job<Work>)> {
        (0..).zip(self.0).filter_map(|(lease, job)| Some((lease, job?)))
    }

    /// Idle instances are alike, so the first stands for both.
    pub(crate) fn first_idle(&self) -> Option<Lease> {
        (0..).zip(self.0).find(|(_, job)| job.is_none()).map(|(lease, _)| lease)
    }

    /// Whether the holder of a row's lease is alive. Then the lease lapses only if that instance freezes.
    pub(crate) fn is_at_work(&self, id: usize, lease: Option<Lease>) -> bool {
        lease.and_then(|lease| self.0[usize::from(lease)]).is_some_and(|job| job.id == id)
    }

    /// Puts the instances in a fixed order, so that a state and its mirror image are one.
    /// In a counterexample an instance's number may therefore change from one step to the next.
    pub(crate) fn sort<Row>(&mut self, rows: &mut [Row], lease_of: fn(&mut Row) -> &mut Option<Lease>) {
        let mut rank =
            |lease: Lease| self.0[usize::from(lease)].map(|job| (job.id, *lease_of(&mut rows[job.id]) == Some(lease)));
        if rank(0) < rank(1) {
            self.0.swap(0, 1);
            rows.iter_mut()
                .filter_map(|row| lease_of(row).as_mut())
                .filter(|lease| **lease < 2)
                .for_each(|lease| *lease ^= 1);
        }
    }

    pub(crate) fn give(&mut self, lease: Lease, id: usize, work: Work) {
        self.0[usize::from(lease)] = Some(Job { id, work });
    }

    pub(crate) fn take(&mut self, lease: Lease) -> Job<Work> {
        self.0[usize::from(lease)].take().expect("the instance has a job")
    }
}
