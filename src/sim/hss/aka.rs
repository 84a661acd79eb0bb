//! IMS AKA vectors, made with Milenage (TS 33.102 §6.3, TS 35.206).

use milenage::Milenage;

/// The steps of SQN. Its low five bits are an index, which stays 0 (TS 33.102 annex C.3.2).
const SQN_STEP: u64 = 32;
/// Phones take any value for IMS. This is the one that test SIMs are usually provisioned with.
const AMF: [u8; 2] = [0x80, 0];

/// The secrets of a SIM.
#[derive(Clone, Copy)]
pub struct Sim {
    k: [u8; 16],
    opc: [u8; 16],
}

impl Sim {
    /// K and OP of the first test set in TS 35.208 §4.3.
    pub const TEST_K: u128 = 0x465b5ce8_b199b49f_aa5f0a2e_e238a6bc;
    pub const TEST_OP: u128 = 0xcdc202d5_123e20f6_2b6d676a_c72cb318;

    pub fn with_opc(k: u128, opc: u128) -> Sim {
        Sim { k: k.to_be_bytes(), opc: opc.to_be_bytes() }
    }

    pub fn with_op(k: u128, op: u128) -> Sim {
        let k = k.to_be_bytes();
        Sim { k, opc: *Milenage::new_with_op(k, op.to_be_bytes()).opc() }
    }

    fn milenage(&self) -> Milenage {
        Milenage::new_with_opc(self.k, self.opc)
    }

    fn vector(&self, rand: [u8; 16], sqn: u64, amf: [u8; 2]) -> Vector {
        let (mut milenage, [_, _, sqn @ ..]) = (self.milenage(), sqn.to_be_bytes());
        let (xres, ck, ik, ak) = milenage.f2345(&rand);
        let challenge = [&rand[..], &xor(sqn, ak), &amf, &milenage.f1(&rand, &sqn, &amf)].concat();
        Vector { challenge, xres, ck, ik }
    }

    /// The SQN that a phone has reached, from RAND and its AUTS. `None` if the phone has other keys (TS 33.102 §6.3.3).
    fn reported_sqn(&self, token: &[u8]) -> Option<u64> {
        let (rand, auts) = token.split_first_chunk()?;
        let (concealed, mac) = auts.split_first_chunk()?;
        let mut milenage = self.milenage();
        let sqn = xor(*concealed, milenage.f5star(rand));
        (milenage.f1star(rand, &sqn, &[0; 2]) == mac)
            .then(|| sqn.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    }
}

impl Default for Sim {
    fn default() -> Sim {
        Sim::with_op(Sim::TEST_K, Sim::TEST_OP)
    }
}

/// Leaves the keys out.
impl std::fmt::Debug for Sim {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Sim").finish_non_exhaustive()
    }
}

fn xor(left: [u8; 6], right: [u8; 6]) -> [u8; 6] {
    std::array::from_fn(|index| left[index] ^ right[index])
}

pub struct Vector {
    /// RAND, then AUTN.
    pub challenge: Vec<u8>,
    pub xres: [u8; 8],
    pub ck: [u8; 16],
    pub ik: [u8; 16],
}

/// All users share one SIM and one SQN, so that it takes no memory for each.
pub struct AuthenticationCentre {
    sim: Sim,
    sqn: u64,
    random: fastrand::Rng,
}

impl AuthenticationCentre {
    pub fn new(sim: Sim, seed: u64) -> AuthenticationCentre {
        AuthenticationCentre { sim, sqn: 0, random: fastrand::Rng::with_seed(seed) }
    }

    pub fn next_vector(&mut self) -> Vector {
        self.sqn = self.sqn.wrapping_add(SQN_STEP);
        loop {
            let vector = self.sim.vector(self.random.u128(..).to_be_bytes(), self.sqn, AMF);
            // SIPp 3.6 cuts RES off at a zero byte, and would fail one registration in 32.
            if !vector.xres.contains(&0) {
                return vector;
            }
        }
    }

    /// Goes on from the phone's SQN. A token that is not genuine changes nothing (TS 33.102 §6.3.5).
    pub fn resynchronise(&mut self, token: &[u8]) {
        self.sqn = self.sim.reported_sqn(token).map_or(self.sqn, |sqn| sqn - sqn % SQN_STEP);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From TS 35.208 §4.3: K, OP, RAND, SQN, AMF; then f1, f2, f3, f4 and f5.
    const TEST_SETS: [&str; 4] = [
        "465b5ce8b199b49faa5f0a2ee238a6bc cdc202d5123e20f62b6d676ac72cb318 23553cbe9637a89d218ae64dae47bf35 \
         ff9bb4d0b607 b9b9 4a9ffac354dfafb3 a54211d5e3ba50bf \
         b40ba9a3c58b2a05bbf0d987b21bf8cb f769bcd751044604127672711c6d3441 aa689c648370",
        "0396eb317b6d1c36f19c1c84cd6ffd16 ff53bade17df5d4e793073ce9d7579fa c00d603103dcee52c4478119494202e8 \
         fd8eef40df7d af17 5df5b31807e258b0 d3a628ed988620f0 \
         58c433ff7a7082acd424220f2b67c556 21a8c1f929702adb3e738488b9f5c5da c47783995f72",
        "fec86ba6eb707ed08905757b1bb44b8f dbc59adcb6f9a0ef735477b7fadf8374 9f7c8d021accf4db213ccff0c7f71a6a \
         9d0277595ffc 725c 9cabc3e99baf7281 8011c48c0c214ed2 \
         5dbdbb2954e8f3cde665b046179a5098 59a92d3b476a0443487055cf88b2307b 33484dc2136b",
        "9e5944aea94b81165c82fbf9f32db751 223014c5806694c007ca1eeef57f004f ce83dbc54ac0274a157c17f80d017bd6 \
         0b604a81eca8 9e09 74a58220cba84c49 f365cd683cd92e96 \
         e203edb3971574f5a94b0d61b816345d 0c4524adeac041c4dd830d20854fc46b f0b9c08ad02e",
    ];

    fn number(bytes: &[u8]) -> u128 {
        bytes.iter().fold(0, |sum, &byte| sum << 8 | u128::from(byte))
    }

    #[test]
    fn vectors_match_the_test_sets() {
        for set in TEST_SETS {
            let values: Vec<u128> = set.split(' ').map(|hex| u128::from_str_radix(hex, 16).unwrap()).collect();
            let [k, op, rand, sqn, amf, mac, res, ck, ik, ak] = values[..].try_into().unwrap();
            let vector = Sim::with_op(k, op).vector(rand.to_be_bytes(), sqn as u64, (amf as u16).to_be_bytes());
            let (sent_rand, sent_autn) = vector.challenge.split_at(16);
            let autn = (sqn ^ ak) << 80 | amf << 64 | mac;
            let parts = [sent_rand, sent_autn, &vector.xres, &vector.ck, &vector.ik];
            assert_eq!(parts.map(number), [rand, autn, res, ck, ik]);
        }
    }

    #[test]
    fn no_expected_response_has_a_zero_byte() {
        let mut centre = AuthenticationCentre::new(Sim::default(), 0);
        assert!((0..1000).all(|_| !centre.next_vector().xres.contains(&0)));
    }

    #[test]
    fn only_a_genuine_auts_moves_the_sequence_number() {
        let (sim, rand, sqn) = (Sim::default(), [7; 16], [0, 0, 0, 1, 0, 3]);
        let mut phone = sim.milenage();
        let token = [&rand[..], &xor(sqn, phone.f5star(&rand)), &phone.f1star(&rand, &sqn, &[0; 2])].concat();
        let mut centre = AuthenticationCentre::new(sim, 0);
        let mut sqn_after = |token: &[u8]| {
            centre.resynchronise(token);
            let challenge = centre.next_vector().challenge;
            number(&challenge[16..22]) ^ number(&phone.f2345(challenge[..16].try_into().unwrap()).3)
        };
        let forged = [&token[..29], &[!token[29]]].concat();
        assert_eq!([&forged, &token[..20], &[], &token].map(&mut sqn_after), [32, 64, 96, 0x1_0020]);
    }
}
