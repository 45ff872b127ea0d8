//! What a node shows on its HTTP port. It learns of the cluster as any client does, from the leader.

mod extents;
mod metrics;
mod page;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ashlar_asm_client::Admin;
use ashlar_proto::metrics::Metrics;
use ashlar_proto::monitor::Monitored;
use tonic::async_trait;

use crate::node::Node;

const PATIENCE: Duration = Duration::from_secs(3);
const NOT_JOINED: &str = "it has yet to join a cluster; its log says why";

/// Empty until the node has a place in a cluster.
#[derive(Default)]
pub struct Observer(OnceLock<(Arc<Node>, Admin)>);

impl Observer {
    pub fn watch(&self, node: &Arc<Node>) {
        if let Ok(admin) = Admin::new(
            node.transport.clone(),
            std::slice::from_ref(&node.address),
            PATIENCE,
        ) {
            self.0.get_or_init(|| (node.clone(), admin));
        }
    }
}

#[async_trait]
impl Monitored for Observer {
    fn readiness(&self) -> Result<(), String> {
        self.0.get().ok_or(NOT_JOINED)?.0.readiness()
    }

    async fn measure(&self, metrics: &mut Metrics) {
        if let Some((node, admin)) = self.0.get() {
            metrics::of_node(node, metrics);
            if node.consensus.role().leading
                && let Ok(cluster) = admin.status().await
            {
                metrics::of_cluster(&cluster, metrics);
            }
        }
    }

    async fn page(&self, path: &str, query: &str) -> Option<String> {
        let Some((node, admin)) = self.0.get() else {
            return Some(page::frame(
                "this node",
                Err(format!("This node shows nothing, since {NOT_JOINED}.")),
            ));
        };
        let parameter = |name| {
            let found = form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == name);
            found.map(|(_, value)| value).unwrap_or_default()
        };
        let first = parameter("from").parse().unwrap_or(0);
        let body = match path {
            "/" => {
                let known = node.consensus.catalog().known_instances().collect();
                page::overview(admin, known).await
            }
            "/files" => page::files(admin, first).await,
            "/file" => extents::map(admin, &parameter("name"), first).await,
            _ => return None,
        };
        Some(page::frame(
            &node.identity.name,
            body.map_err(|error| error.to_string()),
        ))
    }
}
