//! The other instances: who they are in each membership epoch, and ordered links to them.
//!
//! - A link belongs to one epoch. It delivers in order and without loss, or else the epoch ends.
//!   So no protocol above retransmits, and none sees a message from another epoch (D5).
//! - Every envelope carries the sender's clock.

mod connect;
mod link;
mod view;

use std::sync::Arc;

use tokio::sync::watch;

pub(crate) use connect::{Acceptor, Receiver, maintain_link};
pub(crate) use view::{View, unexpected_answer};

use crate::ids::Scn;

pub(crate) struct Cluster {
    views: watch::Sender<Arc<View>>,
    breaks: connect::Breaks,
}

impl Cluster {
    pub(crate) fn new(first: Arc<View>) -> Cluster {
        Cluster {
            views: watch::Sender::new(first),
            breaks: connect::Breaks::default(),
        }
    }

    pub(crate) fn view(&self) -> Arc<View> {
        self.views.borrow().clone()
    }

    pub(crate) fn publish(&self, view: Arc<View>) {
        self.views.send_replace(view);
    }

    /// Waits for a view of `epoch` or later.
    pub(crate) async fn view_from(&self, epoch: u64) -> Arc<View> {
        let mut views = self.views.subscribe();
        let view = views.wait_for(|view| view.epoch >= epoch).await;
        view.expect("the sender is in `self`").clone()
    }

    /// Waits for a view whose recovery is over, and whose members have all been heard from.
    pub(crate) async fn settled(&self) -> Arc<View> {
        let mut view = self.view();
        while view.wait(|| view.is_settled()).await.is_none() {
            view = self.view_from(view.epoch + 1).await;
        }
        view
    }

    /// Returns once every other member's clock has reached `scn`, or that member is gone (D7).
    pub(crate) async fn spread(&self, scn: Scn) {
        let mut view = self.view();
        loop {
            view.links().for_each(|link| link.ask_for_clock(scn));
            if view
                .wait(|| view.links().all(|link| link.clock() >= scn))
                .await
                .is_some()
            {
                return;
            }
            view = self.view_from(view.epoch + 1).await;
        }
    }

    /// No instance has a snapshot below this SCN, or will take one.
    pub(crate) fn horizon(&self) -> Scn {
        let view = self.view();
        view.links()
            .map(|link| link.horizon())
            .fold(view.clock.horizon(), Scn::min)
    }
}
