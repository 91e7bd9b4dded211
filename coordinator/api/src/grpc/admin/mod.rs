//! The `Admin` service: who is calling, and a thread to block on.

mod changes;
mod listings;

use std::sync::Arc;

use tally_coordinator::{Coordinator, QueryHandle, Session};
use tally_proto::admin::admin_server::Admin;
use tally_proto::admin::{
    Empty, Member, MembershipChange, Mutations, NewShard, PartitionChange, Partitions, Replicas, Table,
};
use tally_types::{Code, Error, Result};
use tonic::{Request, Response, Status};

use super::Answer;
use crate::Service;
use crate::job::CancelOnDrop;

pub(super) struct Operations(pub Arc<Service>);

fn status(error: Error) -> Status {
    let mut status = match error.code {
        Code::AUTHENTICATION_FAILED => Status::unauthenticated(error.message),
        Code::ACCESS_DENIED | Code::READONLY => Status::permission_denied(error.message),
        Code::NETWORK_ERROR | Code::ALL_CONNECTION_TRIES_FAILED => Status::unavailable(error.message),
        _ => Status::failed_precondition(error.message),
    };
    status.metadata_mut().insert(tally_proto::EXCEPTION_CODE, error.code.0.into());
    status
}

impl Operations {
    /// Authenticates the caller, and runs `action` in a session of theirs on a thread that may block.
    async fn run<M: Send + 'static, R: Send + 'static>(
        &self,
        request: Request<M>,
        action: impl FnOnce(&Coordinator, &mut Session, M) -> Result<R> + Send + 'static,
    ) -> Answer<R> {
        let credential = |key| {
            String::from_utf8_lossy(request.metadata().get(key).map_or(&[], |value| value.as_bytes())).into_owned()
        };
        let user = credential("x-clickhouse-user");
        let password = credential("x-clickhouse-key");
        let caller = self.0.users.authenticate(&user, &password).await.map_err(status)?;

        let coordinator = self.0.coordinator.clone();
        let mut session = coordinator.session(&caller.name, caller.role, caller.profile.as_deref()).map_err(status)?;
        let task = tokio::task::spawn_blocking(move || action(&coordinator, &mut session, request.into_inner()));
        let outcome = task.await.map_err(Error::internal).flatten();
        outcome.map(Response::new).map_err(status)
    }
}

#[tonic::async_trait]
impl Admin for Operations {
    async fn list_partitions(&self, request: Request<Table>) -> Answer<Partitions> {
        self.run(request, |coordinator, _, table| listings::partitions(coordinator, &table, None)).await
    }

    async fn change_partitions(&self, request: Request<PartitionChange>) -> Answer<Partitions> {
        let handle = QueryHandle::default();
        let _cancel_on_drop = CancelOnDrop(handle.clone());
        self.run(request, |coordinator, session, change| {
            changes::change_partitions(coordinator, session, change, handle)
        })
        .await
    }

    async fn list_mutations(&self, request: Request<Table>) -> Answer<Mutations> {
        self.run(request, |coordinator, _, table| listings::mutations(coordinator, &table)).await
    }

    async fn status(&self, request: Request<Empty>) -> Answer<Replicas> {
        self.run(request, |coordinator, _, _| listings::status(coordinator)).await
    }

    async fn add_replica(&self, request: Request<Member>) -> Answer<Empty> {
        self.run(request, |coordinator, session, member| {
            changes::require_admin(session)?;
            coordinator.cluster().add_replica(member.shard, &member.address).map(|()| Empty {})
        })
        .await
    }

    async fn remove_replica(&self, request: Request<Member>) -> Answer<Empty> {
        self.run(request, |coordinator, session, member| {
            changes::require_admin(session)?;
            coordinator.cluster().remove_replica(member.shard, &member.address).map(|()| Empty {})
        })
        .await
    }

    async fn add_shard(&self, request: Request<NewShard>) -> Answer<Member> {
        self.run(request, |coordinator, session, shard| {
            changes::require_admin(session)?;
            coordinator.cluster().add_shard(&shard.addresses).map(|shard| Member { shard, address: String::new() })
        })
        .await
    }

    async fn explain_membership(&self, request: Request<MembershipChange>) -> Answer<Partitions> {
        self.run(request, |coordinator, session, change| {
            changes::require_admin(session)?;
            changes::explain_membership(coordinator, change)
        })
        .await
    }
}
