//! Random reports, redirects, errors, reloads and shutdowns in one realm, beside a sound pool in another. Every request
//! is followed to every server that it reaches.

mod obedience;

use std::collections::HashMap;
use std::time::Duration;

use diagate::internals::relay::stats::ServerEvent;
use diagate::internals::relay::{PoolSettings, Resend, ServerSettings, Settings};
use diagate::internals::routing::{Balance, RouteSettings};
use diagate::internals::time::Time;
use diagate::internals::wire::codes::{application, avp, command, feature, report_type, result};
use diagate::internals::wire::{Avps, Header, Writer};
use fastrand::Rng;

use self::obedience::{Obedience, offer_as};
use crate::rig;
use crate::scene::{Report, SUCCESS, Scene, WEST, code, host, offer, server};
use crate::seeds::for_each_seed;

const TROUBLED: [&str; 3] = ["hss1", "hss2", "slf"];
const SOUND: [&str; 2] = ["west1", "west2"];
/// The second obeys reports itself, and the third peer reports too. The last sends what even a sound server fails or
/// ignores.
const CLIENTS: [&str; 4] = ["cscf", "obedient", "obedient-peer", "faulty"];
/// In seconds. A report lasts 3 s at most, so all that follows it has had 10 s.
const STEP: f64 = 0.02;
const TURMOIL: f64 = 4.0;
const RECOVERY: f64 = 13.0;

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

#[derive(Clone, Copy, Debug)]
enum Mood {
    Serves,
    Reports(Report),
    Fails(u32),
    Garbles,
    Ignores,
}

struct Fate {
    client: &'static str,
    is_sound: bool,
    may_repeat: bool,
    /// The HSSs that it reached, and how many of them may have carried it out.
    reached: Vec<String>,
    carried_out: usize,
    /// The percentage of a realm report that was surely in force when it was sent.
    cut: Option<u32>,
    result: Option<u32>,
}

struct Run {
    scene: Scene,
    random: Rng,
    moods: [Mood; TROUBLED.len()],
    fates: HashMap<u32, Fate>,
    obedience: HashMap<&'static str, Obedience>,
    held_back: u32,
    faults: u64,
    last_fault: Time,
    /// The percentage of the realm report that was delivered last, and until when nothing else can be in force.
    cut: Option<(u32, Time)>,
    is_ending: bool,
}

fn settings(random: &mut Rng, resend: Resend) -> Settings {
    // Of the troubled pool and the sound one.
    let names = pick(random, &[["east", "west"], ["west", "east"], ["north", "south"]]);
    let mut troubled =
        vec![server("hss1"), ServerSettings { max_rate: pick(random, &[None, Some(5)]), ..server("hss2") }];
    troubled[0].trust_reports = random.u8(..5) > 0;
    troubled.truncate(pick(random, &[1, 2, 2, 2]));
    let mut pool = |name, servers| PoolSettings {
        balance: pick(random, &[Balance::Load, Balance::Identity, Balance::Failover]),
        divert: random.bool(),
        resend,
        ..PoolSettings::new(name, servers)
    };
    let slf = vec![ServerSettings { agent: true, ..server("slf") }];
    let mut pools = vec![pool(names[0], troubled), pool(names[1], SOUND.map(server).into()), pool("slf", slf)];
    random.shuffle(&mut pools);
    let route = |realm: &str, pool: &str| RouteSettings {
        realm: Some(realm.into()),
        pool: Some(pool.into()),
        ..Default::default()
    };
    let routes = vec![route(rig::REALM, pick(random, &[names[0], "slf"])), route(WEST, names[1])];
    let mut settings = Settings { pools, routes, ..rig::settings() };
    settings.clients[0].abates_by_priority = random.bool();
    settings
}

impl Run {
    fn ask(&mut self, client: &'static str) {
        let (is_sound, user) = (client == "faulty" || self.random.bool(), self.random.u8(..20));
        let command =
            pick(&mut self.random, &[command::USER_AUTHORIZATION, command::LOCATION_INFO, command::PROFILE_UPDATE]);
        let realm = if is_sound { WEST } else { rig::REALM };
        let application = if command == command::PROFILE_UPDATE { application::SH } else { application::CX };
        if self
            .obedience
            .get(client)
            .is_some_and(|it| it.holds_back(application, realm, self.scene.now, &mut self.random))
        {
            assert!(!is_sound, "{client} was asked to hold back a request for the sound pool");
            self.held_back += 1;
            return;
        }
        let is_covered = client == "cscf" && command != command::PROFILE_UPDATE;
        let cut = self.cut.filter(|&(_, until)| is_covered && self.scene.now < until).map(|(percent, _)| percent);
        let id = self.scene.request(client, command, |avps| {
            avps.bytes(avp::USER_NAME, format!("user{user}"));
            avps.bytes(avp::DESTINATION_REALM, realm);
            match client {
                "obedient" => offer(avps, feature::LOSS),
                "obedient-peer" => offer_as(client, avps, feature::LOSS | feature::PEER_REPORT),
                _ => {}
            }
        });
        let may_repeat = self.scene.settings.pools[0].resend != Resend::None;
        let fate = Fate { client, is_sound, may_repeat, reached: Vec::new(), carried_out: 0, cut, result: None };
        self.fates.insert(id, fate);
    }

    fn cause_fault(&mut self) {
        let (random, index) = (&mut self.random, self.faults as usize % TROUBLED.len());
        self.faults += 1;
        let scope = pick(random, &[report_type::HOST, report_type::REALM, report_type::PEER]);
        let (algorithm, amount) = pick(random, &[(feature::LOSS, 50), (feature::LOSS, 100), (feature::RATE, 5)]);
        let report = Report { scope, algorithm, amount, number: self.faults, seconds: random.u32(1..=3) };
        match random.u8(..10) {
            0..3 => self.moods[index] = Mood::Reports(report),
            3 => self.moods[index] = Mood::Fails(pick(random, &[3002, 3004, 5012])),
            4 => self.moods[index] = pick(random, &[Mood::Garbles, Mood::Ignores, Mood::Serves]),
            5 => self.scene.peer(TROUBLED[index]).is_frozen ^= true,
            6 => self.scene.hang_up(TROUBLED[index]),
            _ => {
                let new = settings(random, self.scene.settings.pools[0].resend);
                self.scene.reload(|settings| *settings = new);
            }
        }
        (self.cut, self.last_fault) = (None, self.scene.now);
    }

    fn serve(&mut self) {
        let Run { scene, random, moods, fates, cut, faults, last_fault, .. } = self;
        let (now, settings) = (scene.now, scene.settings.clone());
        let is_trusted = |name: &str| {
            settings.pools.iter().flat_map(|pool| &pool.servers).any(|it| it.host == host(name) && it.trust_reports)
        };
        // With a second reporter, whose numbers are its own, the test could not say which report is in force.
        let is_alone = moods.iter().filter(|mood| matches!(mood, Mood::Reports(_))).count() == 1;
        scene.serve(|name, request, avps| {
            let fate = fates.get_mut(&Header::of(request).end_to_end).expect("a client sent it");
            assert!(fate.is_sound || fate.cut != Some(100), "it passed a realm report of 100% on its way to {name}");
            let mood = match TROUBLED.iter().position(|troubled| *troubled == name) {
                Some(index) => moods[index],
                None if fate.client == "faulty" => pick(random, &[Mood::Fails(3001), Mood::Fails(3002), Mood::Ignores]),
                None => Mood::Serves,
            };
            fate.reached.push(name.into());
            if name == "slf" && matches!(mood, Mood::Serves | Mood::Reports(_)) {
                TROUBLED[..2]
                    .iter()
                    .for_each(|name| _ = avps.bytes(avp::REDIRECT_HOST, format!("aaa://{}", host(name))));
                avps.u32(avp::REDIRECT_HOST_USAGE, pick(random, &[0, 6])).u32(avp::REDIRECT_MAX_CACHE_TIME, 2);
                return Some(result::REDIRECT_INDICATION);
            }
            fate.carried_out += usize::from(!matches!(mood, Mood::Fails(3000..4000)));
            assert!(fate.may_repeat || fate.carried_out < 2, "it was carried out twice: {:?}", fate.reached);
            match mood {
                Mood::Serves => {}
                Mood::Reports(report) => {
                    report.write(avps, name);
                    let is_cut = (report.scope, report.algorithm) == (report_type::REALM, feature::LOSS);
                    let is_fresh = report.number == *faults && now - *last_fault < Duration::from_millis(800);
                    let counts =
                        is_fresh && is_alone && is_trusted(name) && Header::of(request).application == application::CX;
                    // The relay may have stopped waiting for a request that it has sent elsewhere too.
                    if is_cut && counts && fate.client == "cscf" && fate.result.is_none() && fate.reached.len() == 1 {
                        cut.get_or_insert((report.amount, now + Duration::from_millis(100)));
                    }
                }
                Mood::Fails(code) => return Some(code),
                Mood::Garbles => _ = avps.raw(&[0, 0, 0, 99, 0, 0, 0, 0]),
                Mood::Ignores => return None,
            }
            SUCCESS
        });
    }

    fn collect(&mut self) {
        for name in CLIENTS.into_iter().chain(TROUBLED).chain(SOUND) {
            let is_ours = |message: &mut Vec<u8>| {
                CLIENTS.contains(&name) || Header::of(message).command == command::DISCONNECT_PEER
            };
            let messages: Vec<_> = self.scene.peer(name).inbox.extract_if(.., is_ours).collect();
            for message in messages {
                if Header::of(&message).is_request() {
                    self.scene.answer(name, &message, result::SUCCESS, |_: &mut Writer| {});
                } else {
                    self.judge(&message);
                }
            }
        }
    }

    fn judge(&mut self, answer: &[u8]) {
        let fate = self.fates.get_mut(&Header::of(answer).end_to_end).expect("a client sent it");
        assert_eq!(fate.result.replace(code(answer)), None, "a second answer");
        self.obedience.entry(fate.client).and_modify(|client| client.read(answer, self.scene.now));
        let why = Avps::of(answer).get(avp::ERROR_MESSAGE).map(|why| String::from_utf8_lossy(why.data).into_owned());
        let is_thinned = why.as_ref().is_some_and(|why| why.contains("realm's overload report"));
        assert!(
            !is_thinned || !self.obedience.contains_key(fate.client),
            "the client and the relay both obey a realm report: {:?}",
            fate.reached
        );
        assert!(
            !is_thinned || fate.cut.is_none() || fate.reached.iter().all(|name| name == "slf"),
            "a realm report was met twice"
        );
        if fate.is_sound && fate.client != "faulty" && !self.is_ending {
            assert_eq!(fate.result, SUCCESS, "the sound pool lost a request: {why:?} {:?}", fate.reached);
            let asks = |report: Avps| report.get(avp::OC_REDUCTION_PERCENTAGE).and_then(|found| found.u32()) > Some(0);
            assert!(!Avps::of(answer).every(avp::OC_OLR).any(|report| asks(report.children())), "a report covers it");
        }
    }

    fn run_for(&mut self, seconds: f64, mut each_step: impl FnMut(&mut Run)) {
        for _ in 0..(seconds / STEP) as u32 {
            each_step(self);
            self.serve();
            self.collect();
            self.scene.wait(STEP);
        }
    }
}

fn simulate(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let resend = pick(&mut random, &[Resend::None, Resend::Safe, Resend::All]);
    let mut scene = Scene::with(settings(&mut random, resend), "", random.usize(1..=3));
    CLIENTS[1..].iter().for_each(|client| scene.connect(client, application::RELAY));
    let (moods, fates) = ([Mood::Serves; 3], HashMap::new());
    let obedience = CLIENTS[1..3].iter().map(|&client| (client, Obedience::default())).collect();
    let run = &mut Run {
        scene,
        random,
        moods,
        fates,
        obedience,
        held_back: 0,
        faults: 0,
        last_fault: Time::ZERO,
        cut: None,
        is_ending: false,
    };
    let traffic = |run: &mut Run| CLIENTS[..3].iter().for_each(|client| run.ask(client));
    let turmoil = |run: &mut Run| {
        traffic(run);
        run.ask("faulty");
        if run.random.u8(..10) == 0 {
            run.cause_fault();
        }
    };
    run.run_for(0.2, traffic);
    run.run_for(TURMOIL, turmoil);
    assert_eq!(SOUND.map(|name| run.scene.server(name).events[ServerEvent::Ejection as usize]), [0; 2], "ejections");

    if run.random.bool() {
        run.moods = [Mood::Serves; 3];
        TROUBLED.iter().for_each(|name| run.scene.peer(name).is_frozen = false);
        let servers = |settings: &mut Settings| {
            settings.pools.iter_mut().flat_map(|pool| &mut pool.servers).for_each(|it| it.max_rate = None)
        };
        run.scene.reload(servers);
        run.run_for(RECOVERY, traffic);
        let (before, held_back) = (run.fates.keys().copied().max().unwrap(), run.held_back);
        run.run_for(1.0, traffic);
        assert!(run.fates.iter().all(|(&id, fate)| id <= before || fate.result == SUCCESS), "refusals go on");
        assert_eq!(run.held_back, held_back, "a client is still asked for less");
    }
    // Requests are pending, queued and on their way as the relay is told to end.
    traffic(run);
    run.is_ending = true;
    run.scene.shut_down();
    traffic(run);
    run.run_for(10.0, |_| {});
    assert!(run.scene.is_finished() && run.fates.values().all(|fate| fate.result.is_some()), "a request got no answer");
}

#[test]
fn rules_hold_for_every_attempt_and_nobody_is_blamed_for_another() {
    for_each_seed(500, simulate);
}
