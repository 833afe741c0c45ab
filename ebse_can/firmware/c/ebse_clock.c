/* The network's clock: a Kalman filter of its offset and rate, fed by the master's sync frames. */

#include "ebse_internal.h"

#define STAMP_VARIANCE 4900.0F /* us^2: two software stamps */
#define RATE_VARIANCE 2.25e-8F /* two crystals of 100 ppm */
#define LEAST_RATE_VARIANCE 1e-15F
#define WANDER_PER_US 2.5e-21F
#define LARGEST_RATE 0.01F
#define GATE_SIGMAS 5.0F
#define GATE_US MAX(500, EBSE_PERIOD_US / 32)
#define PATIENCE_US ((int64_t)EBSE_SYNC_TICKS * EBSE_PERIOD_US * 3 / 2)

static int64_t magnitude(int64_t value) {
    return value < 0 ? -value : value;
}

static int64_t floor_divide(int64_t value, int64_t divisor) {
    const int64_t quotient = (int64_t)((uint64_t)(value < 0 ? ~value : value) / (uint64_t)divisor);
    return value < 0 ? ~quotient : quotient;
}

/* EBSE_EXACT_TICKS ticks take exactly EBSE_EXACT_US, so no error adds up. */
int64_t ebse_start_of(ebse_tick tick) {
    const int64_t rounds = floor_divide(tick, EBSE_EXACT_TICKS);
    const int64_t rest = (tick - rounds * EBSE_EXACT_TICKS) * EBSE_EXACT_US;
    return rounds * EBSE_EXACT_US + floor_divide(rest + EBSE_EXACT_TICKS - 1, EBSE_EXACT_TICKS);
}

/* Most chips convert only 32 bits in hardware. */
static int64_t drift(int64_t elapsed_us, float rate) {
    if ((int32_t)elapsed_us == elapsed_us) {
        return (int32_t)((float)(int32_t)elapsed_us * rate);
    }
    return (int64_t)(int32_t)((float)(int32_t)(elapsed_us / 1048576) * rate * 64.0F) * 16384;
}

/* With no network time yet, that is the local time. */
int64_t ebse_network_time(const ebse_clock *clock, int64_t local_us) {
    const int64_t elapsed_us = local_us - clock->local_us;
    return clock->network_us + elapsed_us + drift(elapsed_us, clock->rate);
}

int64_t ebse_local_time(const ebse_clock *clock, int64_t network_us) {
    const int64_t elapsed_us = network_us - clock->network_us;
    return clock->local_us + elapsed_us - drift(elapsed_us, clock->rate / (1.0F + clock->rate));
}

/* At this time of the network's clock. */
ebse_tick ebse_tick_at(const ebse_node *node, int64_t time_us) {
    if (time_us >= node->start_us && time_us < node->next_start_us + EBSE_PERIOD_US - 1) {
        return node->tick + (time_us >= node->next_start_us);
    }
    const int64_t rounds = floor_divide(time_us, EBSE_EXACT_US);
    const int64_t rest_us = time_us - rounds * EBSE_EXACT_US;
    return rounds * EBSE_EXACT_TICKS + floor_divide(rest_us * EBSE_EXACT_TICKS, EBSE_EXACT_US);
}

void ebse_clock_forget(ebse_clock *clock) {
    memset(clock, 0, sizeof *clock);
    clock->master = clock->sources[0].sender = clock->sources[1].sender = -1;
}

/* False: the pair of stamps is an outlier. */
static bool fit(ebse_clock *clock, int64_t local_us, int64_t network_us) {
    const int64_t predicted_us = ebse_network_time(clock, local_us);
    if (MAX(magnitude(network_us - predicted_us), magnitude(local_us - clock->local_us) / 1024) >
        INT32_MAX) {
        return false;
    }
    const float elapsed = (float)(int32_t)((local_us - clock->local_us) / 1024) * 1024.0F;
    const float residual = (float)(int32_t)(network_us - predicted_us);
    const float wander = WANDER_PER_US * fabsf(elapsed);
    const float rate = clock->rate_variance + wander;
    const float cross = clock->covariance + rate * elapsed;
    const float offset = clock->offset_variance + (clock->covariance + cross) * elapsed;
    const float variance = offset + STAMP_VARIANCE;
    const float new_rate = clock->rate + cross / variance * residual;
    const bool is_unlikely = residual * residual > GATE_SIGMAS * GATE_SIGMAS * variance;
    if ((magnitude(network_us - predicted_us) > GATE_US && is_unlikely) ||
        !(fabsf(new_rate) < LARGEST_RATE && offset >= 0)) {
        return false;
    }
    clock->local_us = local_us;
    clock->network_us = predicted_us + (int32_t)(offset / variance * residual * 0.99999F);
    clock->rate = new_rate;
    clock->offset_variance = offset * STAMP_VARIANCE / variance;
    clock->covariance = cross * STAMP_VARIANCE / variance;
    clock->rate_variance = MAX(rate - cross * cross / variance, LEAST_RATE_VARIANCE);
    return true;
}

/* A new master's line differs from the old one's by the error of its own fit. */
static void follow(ebse_clock *clock, int master) {
    clock->master = master;
    clock->offset_variance += 225.0F;
    clock->rate_variance += 1e-12F;
    if (master >= 0 && clock->sources[1].sender == master) {
        clock->sources[0] = clock->sources[1];
        clock->sources[1].sender = -1;
    }
}

/* For how long a sender's times have agreed with each other. */
static int64_t steady_us(ebse_source *source, int64_t local_us, int64_t network_us) {
    const int64_t allowed_us = GATE_US + magnitude(local_us - source->claim_us) / 1024;
    if (!source->has_claim || magnitude(network_us - local_us - source->offset_us) > allowed_us) {
        source->since_us = local_us;
    }
    source->has_claim = true;
    source->claim_us = local_us;
    source->offset_us = network_us - local_us;
    return local_us - source->since_us;
}

/* A master that is not isolated wins; then the later time; then the lower rank. */
static bool wins(const ebse_clock *clock, int sender, bool is_isolated, int64_t ahead_us) {
    if (clock->master < 0) {
        return true;
    }
    if (is_isolated != clock->master_is_isolated) {
        return !is_isolated;
    }
    return magnitude(ahead_us) < EBSE_PERIOD_US / 2 ? sender < clock->master : ahead_us > 0;
}

/* A precise sync frame tells when the sender's last one was on the wire. */
static bool on_pair(ebse_clock *clock, ebse_source *source, const uint8_t *data, int64_t local_us) {
    const int64_t high = (int64_t)(ebse_get_bits(data, 45, 19) ^ 0x40000U) - 0x40000;
    const int64_t network_us = high * ((int64_t)1 << 32) + ebse_get_bits(data, 13, 32);
    const bool is_master = source->sender == clock->master;
    const bool is_isolated = ebse_get_bits(data, 12, 1);
    if (is_master && fit(clock, local_us, network_us)) {
        source->has_claim = false;
        clock->fitted_us = source->stamp_us;
        return false;
    }
    /* Our master does not jump, so for a while late stamps are the likelier cause. */
    const int64_t ahead_us =
        clock->is_set ? network_us - ebse_network_time(clock, local_us) : -NEVER;
    const int64_t patience_us = ahead_us > 0 ? PATIENCE_US / 8 : PATIENCE_US;
    if (steady_us(source, local_us, network_us) < (is_master ? patience_us : 1) ||
        !(is_master || wins(clock, source->sender, is_isolated, ahead_us))) {
        return false;
    }
    source->has_claim = false;
    clock->heard_us = clock->fitted_us = source->stamp_us;
    clock->master_is_isolated = is_isolated;
    follow(clock, source->sender);
    if (magnitude(ahead_us) >= GATE_US) {
        clock->is_set = true;
        clock->local_us = local_us;
        clock->network_us = network_us;
        clock->rate = clock->covariance = 0;
        clock->offset_variance = STAMP_VARIANCE;
        clock->rate_variance = RATE_VARIANCE;
    }
    return magnitude(ahead_us) >= EBSE_PERIOD_US / 2;
}

/* True if this has put us on another time. */
bool ebse_clock_on_sync(ebse_clock *clock, int sender, const uint8_t *data, int64_t stamp_us) {
    ebse_source *source = &clock->sources[sender != clock->master];
    const ebse_source last = *source;
    const bool is_known = last.sender == sender;
    const uint32_t bits = ebse_get_bits(data, 8, 32);
    if (is_known && bits == last.bits && stamp_us - last.stamp_us < EBSE_PERIOD_US) {
        return false; /* CAN can deliver a frame twice */
    }
    source->sender = sender;
    source->bits = bits;
    source->stamp_us = stamp_us;
    source->has_claim = is_known && last.has_claim;
    if (sender == clock->master) {
        clock->heard_us = stamp_us;
        clock->master_is_isolated = ebse_get_bits(data, 12, 1);
    }
    const bool is_pair = is_known && ebse_get_bits(data, 11, 1) && bits % 8 == (last.bits + 1) % 8;
    return is_pair && on_pair(clock, source, data, last.stamp_us);
}

/* A new master's sync frames may come before the heartbeat that says so. */
void ebse_clock_review(ebse_node *node, int claimed_master) {
    ebse_clock *clock = &node->clock;
    const int64_t grace_us = (int64_t)4 * EBSE_SYNC_GAP_TICKS * EBSE_PERIOD_US;
    if (claimed_master != clock->master &&
        (clock->master < 0 || node->now_us - clock->heard_us >= grace_us)) {
        follow(clock, claimed_master);
    }
}
