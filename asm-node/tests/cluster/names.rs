//! Open files, aliases, directories, templates, and several groups and databases side by side.

use std::time::Duration;

use ashlar_asm_client::{
    DiskSpec, Error, FileSpec, FileType, GroupSpec, InstanceIdentity, Redundancy, Session,
    SessionOptions, TemplateSpec,
};
use tokio::time::sleep;

use crate::rig::{
    BLOCK_BYTES, EXTENT, NODES, Rig, assert_all, assert_refused, filled, read, run, spec,
};

const MOMENT: Duration = Duration::from_millis(300);

/// Every name in every group. A directory's ends in a slash.
async fn paths(rig: &Rig) -> Vec<String> {
    let entries = rig.cluster.admin().entries(None).await.unwrap();
    let slash = |is_directory| if is_directory { "/" } else { "" };
    (entries
        .into_iter()
        .map(|it| it.path + slash(it.file.is_none())))
    .collect()
}

async fn users_paths(rig: &Rig) -> Vec<String> {
    let mut paths = paths(rig).await;
    paths.retain(|path| !path.starts_with("+DATA/asm/"));
    paths
}

#[tokio::test(start_paused = true)]
async fn an_open_file_cannot_be_removed() {
    let mut rig = Rig::with(1, Redundancy::Normal, Some(2)).await;
    let (one, two) = (rig.instance(1).await, rig.instance(2).await);
    let admin = rig.cluster.admin();
    let created = filled(&one, spec("in/a", 4)).await;
    filled(&one, spec("in/b", 4)).await;
    assert_refused(two.delete_file("+DATA/in/a").await, "\"db1\"");

    // A later opening outlasts the first one's release, and a change of leader.
    drop(created);
    let opened = one.open_file("+data/IN/a").await.unwrap();
    let leader = rig.leader().await;
    rig.cluster.crash(leader).await;
    rig.cluster.restart(leader);
    rig.cluster.await_health().await;
    let refusal = two.delete_file(&opened.info().name).await;
    assert!(matches!(refusal, Err(Error::InUse { .. })), "{refusal:?}");
    assert_refused(
        admin.remove_directory("+DATA/in").await,
        "+DATA/in/a is open",
    );
    assert_eq!(
        users_paths(&rig).await,
        ["+DATA/in/", "+DATA/in/a", "+DATA/in/b"]
    );
    assert_all(&opened, 1).await;

    drop(opened);
    sleep(MOMENT).await;
    two.delete_file("+DATA/in/a").await.unwrap();

    // A holder that dies lets go with its lease.
    let _held = one.open_file("+DATA/in/b").await.unwrap();
    rig.world.cut("db1", &NODES);
    assert_refused(two.delete_file("+DATA/in/b").await, "ORA-15028");
    sleep(Duration::from_secs(8)).await;
    assert_eq!(admin.files(None).await.unwrap()[0].holders, []);
    two.delete_file("+DATA/in/b").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn names_form_a_tree_that_outlives_a_restart() {
    let mut rig = Rig::with(1, Redundancy::Normal, Some(1)).await;
    let (admin, free) = (rig.cluster.admin(), rig.free_bytes().await);
    let session = rig.instance(1).await;
    admin.make_directory("+data/Kept/empty/").await.unwrap();
    admin.make_directory("+DATA/kept").await.unwrap();
    let name = filled(&session, spec("passing/a", 1)).await.info().name;
    filled(&session, spec("kept.txt", 1)).await;
    for node in 0..3 {
        rig.cluster.crash(node).await;
        rig.cluster.restart(node);
        rig.cluster.await_health().await;
    }
    assert_eq!(
        paths(&rig).await,
        [
            "+DATA/asm/",
            "+DATA/asm/file/",
            "+DATA/asm/file/test.256.1",
            "+DATA/asm/file/test.257.1",
            "+DATA/Kept/",
            "+DATA/Kept/empty/",
            "+DATA/kept.txt",
            "+DATA/passing/",
            "+DATA/passing/a",
        ]
    );

    for (alias, words) in [
        ("kept", "is a directory"),
        ("PASSING", "is a directory"),
        ("kept.txt/a", "is a file, not a directory"),
    ] {
        assert_refused(session.create_file(spec(alias, 1)).await, words);
    }
    for (path, words) in [
        ("+DATA/kept.txt", "already exists"),
        ("+DATA/kept.txt/a/b", "is a file"),
        ("+DATA/", "+GROUP/name"),
        ("DATA/a", "+GROUP/name"),
        ("+DATA/a/../b", "not a valid"),
        ("+NONE/a", "no disk group NONE"),
    ] {
        assert_refused(admin.make_directory(path).await, words);
    }
    assert_refused(session.delete_file("+DATA/kept").await, "rm -r");
    assert_refused(admin.remove_directory("+DATA/kep").await, "no directory");
    assert_refused(admin.remove_directory("+DATA").await, "+GROUP/name");
    // The name was free when the file was begun.
    let late = session.create_file(spec("late", 0)).await.unwrap();
    admin.make_directory("+DATA/late").await.unwrap();
    assert_refused(late.complete().await, "is a directory");

    assert_refused(admin.set_alias(&name, Some("b")).await, "only one");
    admin.set_alias("+DATA/passing/A", None).await.unwrap();
    assert_refused(admin.set_alias(&name, None).await, "has no alias");
    assert_refused(
        admin.set_alias(&name, Some("kept.txt")).await,
        "already exists",
    );
    assert_refused(admin.set_alias(&name, Some("+FRA/b")).await, "+DATA/name");
    admin.set_alias(&name, Some("+DATA/Kept/b")).await.unwrap();
    assert_all(&session.open_file("+DATA/kept/B").await.unwrap(), 1).await;
    sleep(MOMENT).await;

    admin.remove_directory("+DATA/KEPT").await.unwrap();
    assert_eq!(users_paths(&rig).await, ["+DATA/kept.txt", "+DATA/late/"]);
    session.delete_file("+DATA/kept.txt").await.unwrap();
    assert_eq!(rig.free_bytes().await, free);
}

#[tokio::test(start_paused = true)]
async fn the_directories_that_can_be_made_are_bounded() {
    let rig = Rig::new().await;
    let admin = rig.cluster.admin();
    let deep = |number: u32| format!("+DATA/{number}{}", "/a".repeat(127));
    for number in 0..32 {
        admin.make_directory(&deep(number)).await.unwrap();
    }
    assert_refused(admin.make_directory("+DATA/more").await, "at most 4096");
    admin.remove_directory("+DATA/1").await.unwrap();
    admin.make_directory("+DATA/more").await.unwrap();
    assert_eq!(
        admin.entries(Some("data")).await.unwrap().len(),
        31 * 128 + 1
    );
}

#[tokio::test(start_paused = true)]
async fn a_template_gives_new_files_their_copies_and_striping() {
    let rig = Rig::new().await;
    let (admin, session) = (rig.cluster.admin(), rig.instance(1).await);
    let template = |name: &str, redundancy, fine_striped| TemplateSpec {
        name: name.into(),
        redundancy,
        fine_striped,
    };
    // The extents of a file of one block, and the copies of each.
    let shape = async |group: &str, alias| {
        let group = group.into();
        let file = filled(
            &session,
            FileSpec {
                group,
                ..spec(alias, 1)
            },
        )
        .await;
        assert_all(&file, 1).await;
        let copies = rig.copies(&file).await;
        (copies.len(), copies[0].len())
    };
    let safe = template("Safe", Some(Redundancy::High), None);
    admin.add_template("data", safe.clone()).await.unwrap();
    assert_eq!(shape("+data(SAFE)", "a").await, (1, 3));
    admin
        .set_template("data", template("safe", None, Some(true)))
        .await
        .unwrap();
    assert_eq!(shape("DATA(safe)", "b").await, (8, 3));
    assert_eq!(shape("DATA", "c").await, (1, 2));
    admin
        .set_template("data", template("file", None, Some(true)))
        .await
        .unwrap();
    assert_eq!(shape("DATA", "d").await, (8, 2));

    let bare = template("bare", Some(Redundancy::External), None);
    assert_refused(
        admin.add_template("DATA", bare.clone()).await,
        "at least two copies",
    );
    assert_refused(
        admin.set_template("DATA", bare).await,
        "no template \"bare\"",
    );
    assert_refused(admin.add_template("DATA", safe).await, "already has");
    assert_refused(
        admin.add_template("DATA", template("a)", None, None)).await,
        "not a valid",
    );
    assert_refused(admin.drop_template("DATA", "file").await, "system template");
    admin.drop_template("DATA", "safe").await.unwrap();
    let group = "DATA(safe)".into();
    assert_refused(
        session
            .create_file(FileSpec {
                group,
                ..spec("e", 1)
            })
            .await,
        "no template",
    );
    let templates = &admin.status().await.unwrap().groups[0].templates;
    assert!(templates.len() == 6 && templates.iter().all(|it| it.system));
    rig.assert_sound(&session.open_file("+DATA/b").await.unwrap())
        .await;
}

#[tokio::test(start_paused = true)]
async fn groups_of_every_allocation_unit_work_side_by_side() {
    let rig = Rig::new().await;
    let (admin, session) = (rig.cluster.admin(), rig.instance(1).await);
    for megabytes in [1, 2, 4, 8, 16, 32, 64] {
        let (name, au_bytes) = (format!("AU{megabytes}"), megabytes << 20);
        let disk = |node: &str| DiskSpec {
            node: node.into(),
            path: format!("/{name}"),
            bytes: Some(4 * au_bytes),
            ..Default::default()
        };
        let group = GroupSpec {
            name: name.clone(),
            redundancy: Redundancy::Normal,
            au_bytes: au_bytes as u32,
            disks: NODES.map(disk).into(),
        };
        admin.create_group(group).await.unwrap();
        // The same alias in each group, and a write across the end of the first extent.
        let (group, edge) = (name.clone(), au_bytes / BLOCK_BYTES as u64);
        let file = session
            .create_file(FileSpec {
                group,
                ..spec("a", edge + 2)
            })
            .await
            .unwrap();
        file.write(vec![run(edge - 1..edge + 1, megabytes)])
            .await
            .unwrap();
        file.complete().await.unwrap();
        let file = session.open_file(&format!("+{name}/a")).await.unwrap();
        assert_eq!(
            read(&file, edge - 2..edge + 2).await,
            [0, megabytes, megabytes, 0]
        );
        assert_eq!(
            (file.info().group(), file.info().number()),
            (name.as_str(), 256)
        );
        assert_eq!(file.info().space_bytes, 4 * au_bytes);
        let last = &rig.copies(&file).await[0][1];
        assert_eq!(
            rig.peek(last, edge - 1..edge)[..8],
            (edge - 1).to_le_bytes()
        );
        assert_eq!(admin.check_group(&name).await.unwrap().problems, [""; 0]);
    }
}

#[tokio::test(start_paused = true)]
async fn databases_share_a_group_and_are_dropped_apart() {
    let rig = Rig::new().await;
    let admin = rig.cluster.admin();
    let open = async |database: &str| {
        let instance = InstanceIdentity {
            database: database.into(),
            number: 1,
            address: "db1:2".into(),
        };
        let options = SessionOptions {
            nodes: rig.cluster.addresses(),
            name: database.into(),
            instance: Some(instance),
        };
        let session = Session::open(rig.world.host("db1"), options).await.unwrap();
        let data = FileSpec {
            file_type: FileType::Data,
            database: Some(database.into()),
            alias: None,
            ..spec("", EXTENT)
        };
        (filled(&session, data).await, session)
    };
    let (kept, sales) = open("sales").await;
    let free = rig.free_bytes().await;
    let (file, trial) = open("trial").await;
    let membership = trial.membership().unwrap();
    let epoch = membership.current().await.unwrap().epoch;
    membership
        .set_thread(epoch, 1, None, "ended".into())
        .await
        .unwrap();

    assert_refused(
        sales.delete_file(&file.info().name).await,
        "belongs to database trial",
    );
    assert_refused(admin.remove_directory("+DATA/trial").await, "db drop");
    assert_refused(
        admin.drop_database("TRIAL").await,
        "instance 1 of database trial is running",
    );
    assert_refused(admin.drop_database("").await, "no database");
    trial.close().await;
    sleep(Duration::from_secs(1)).await;
    admin.drop_database("TRIAL").await.unwrap();
    assert_refused(admin.drop_database("trial").await, "no database");
    assert_eq!(rig.free_bytes().await, free);
    assert_all(&kept, 1).await;

    let (_, again) = open("trial").await;
    assert_eq!(
        again.membership().unwrap().current().await.unwrap().threads,
        []
    );
}
