//! The standard gRPC health service, for a server as a whole.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream::BoxStream};
use tonic::{Request, Response, Status, async_trait};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse,
    health_check_response::ServingStatus,
    health_server::{Health, HealthServer},
};

const LOOK_EVERY: Duration = Duration::from_millis(500);

/// It reports SERVING while `is_ready`.
pub fn service(is_ready: impl Fn() -> bool + Send + Sync + 'static) -> HealthServer<impl Health> {
    HealthServer::new(Readiness(Arc::new(is_ready)))
}

#[derive(Clone)]
struct Readiness(Arc<dyn Fn() -> bool + Send + Sync>);

impl Readiness {
    fn answer(&self, request: &HealthCheckRequest) -> HealthCheckResponse {
        let status = match (self.0)() {
            _ if !request.service.is_empty() => ServingStatus::ServiceUnknown,
            true => ServingStatus::Serving,
            false => ServingStatus::NotServing,
        };
        HealthCheckResponse {
            status: status.into(),
        }
    }
}

#[async_trait]
impl Health for Readiness {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        if !request.get_ref().service.is_empty() {
            return Err(Status::not_found(
                "only the whole server has a health; name no service",
            ));
        }
        Ok(Response::new(self.answer(request.get_ref())))
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let start = (self.clone(), request.into_inner(), None);
        let changes = futures::stream::unfold(start, |(readiness, request, told)| async move {
            loop {
                let answer = readiness.answer(&request);
                if told != Some(answer) {
                    return Some((Ok(answer), (readiness, request, Some(answer))));
                }
                tokio::time::sleep(LOOK_EVERY).await;
            }
        });
        Ok(Response::new(changes.boxed()))
    }
}
