/* Plays a recorded bus to a node again and again, and spoils it differently each time.
 * `fuzz RECORDING FIRST LAST` takes that range of seeds, and prints the ticks that the node ran. */

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>

#include "ebse_internal.h"

typedef struct {
    uint32_t time_us, id;
    uint8_t length, data[67];
} recorded;

static ebse_node node;
static ebse_frame mailboxes[3];
static uint64_t state;
static uint32_t now_us, rarity;
static int in_mailboxes;
static long running_ticks;

static uint32_t below(uint64_t limit) {
    state = state * 6364136223846793005U + 1442695040888963407U;
    return (uint32_t)((state >> 32) * limit >> 32);
}

static uint32_t any(void) {
    return below((uint64_t)1 << 32);
}

static bool now_and_then(uint32_t factor) {
    return below(rarity * factor) == 0;
}

/* NaN and the infinities too. */
static float any_float(void) {
    const uint32_t word = any() | (below(8) ? 0 : 0x7F000000U);
    float value;
    memcpy(&value, &word, sizeof value);
    return below(2) ? value : (float)below(2000) - 1000.0F;
}

static bool put_in_mailbox(void *context, const ebse_frame *frame) {
    int sender = -1;
    const int number = (int)(frame->id - EBSE_FIRST_ID);
    assert(!context && ebse_kind_of(number, &sender) >= 0 && sender == EBSE_RANK);
    assert(ebse_is_well_formed(number, frame));
    if (in_mailboxes == 3 || now_and_then(4)) {
        return false;
    }
    mailboxes[in_mailboxes++] = *frame;
    return true;
}

static void act(void) {
    ebse_real inputs[EBSE_SOME(EBSE_OWN_INPUTS)] = {0};
    ebse_real values[EBSE_STATES + EBSE_SETPOINTS];
    ebse_tick tick;
    ebse_command(&node, inputs);
    for (int place = 0; place < EBSE_OWN_INPUTS; place++) {
        const ebse_channel *channel = &ebse_channels[ebse_own_inputs[place]];
        const ebse_real value = inputs[place] - channel->operating_point;
        assert(place >= EBSE_COMMANDS || (value > channel->low - channel->resolution &&
                                          value < channel->high + channel->resolution));
        inputs[place] = now_and_then(8) ? (ebse_real)any_float() : inputs[place];
    }
    ebse_applied(&node, inputs);
    running_ticks += ebse_estimate(&node, values, &tick) && ebse_setpoints(&node, values);
    (void)ebse_faults_of(&node, (int)below(EBSE_AGENTS + 2) - 1);
}

static void wake(void) {
    ebse_real readings[EBSE_SOME(EBSE_READINGS)];
    const ebse_duty duty = ebse_poll(&node, now_us);
    if (duty == EBSE_SAMPLE) {
        for (int place = 0; place < EBSE_READINGS; place++) {
            const int i = ebse_own_outputs[place];
            const ebse_real noise = ebse_channels[i].resolution * ((ebse_real)below(41) - 20);
            readings[place] =
                now_and_then(4) || !ebse_is_due(&node, place)
                    ? (ebse_real)any_float()
                    : node.history.current.predicted[i] + noise + ebse_channels[i].operating_point;
        }
        ebse_sample(&node, readings);
    } else if (duty == EBSE_ACT) {
        act();
    }
    ebse_transmit(&node, put_in_mailbox, NULL);
    while (in_mailboxes && !now_and_then(1)) {
        const uint32_t leaving = below((uint64_t)in_mailboxes--);
        ebse_sent(&node, &mailboxes[leaving], now_us);
        mailboxes[leaving] = mailboxes[in_mailboxes];
    }
}

/* A node whose deadline did not move on would never get there. */
static void run_until(uint32_t time_us) {
    for (int wakes = 0; (int32_t)(ebse_deadline(&node) - time_us) <= 0; wakes++) {
        assert(wakes < 100000);
        now_us = (int32_t)(ebse_deadline(&node) - now_us) > 0 ? ebse_deadline(&node) : now_us;
        wake();
    }
    now_us = time_us;
}

static ebse_frame numbered(int kind, int sender, ebse_tick tick) {
    const int number = ebse_number_of(kind, sender);
    ebse_frame frame = {EBSE_FIRST_ID + (uint32_t)number, (uint8_t)ebse_length_of(number), {0}};
    frame.data[0] = node.peers.all[sender].expected;
    ebse_put_bits(frame.data, 8, EBSE_TICK_BITS, (uint32_t)tick);
    return frame;
}

/* Chance would never hit on a state's digest. */
static void forge_state(int sender) {
    const ebse_tick tick = node.tick + 3 - below(below(2) ? 10 : 300);
    float values[EBSE_VALUES + EBSE_PAGE_VALUES];
    for (int i = 0; i < EBSE_VALUES + EBSE_PAGE_VALUES; i++) {
        values[i] = any_float();
        values[i] = isfinite(values[i]) || now_and_then(1) ? values[i] : 3e38F;
    }
    ebse_frame frame = numbered(ROUND, sender, tick);
    ebse_put_bits(frame.data, HEADER_BITS, 8, below(2) ? RESULT : below(7));
    ebse_put_bits(frame.data, HEADER_BITS + 8, 24, ebse_digest(values));
    ebse_receive(&node, &frame, now_us);
    for (int page = 0; page * EBSE_PAGE_VALUES < EBSE_VALUES; page++) {
        frame = numbered(STATE, sender, tick);
        ebse_put_bits(frame.data, HEADER_BITS, EBSE_PAGE_BITS, (uint32_t)page);
        for (int i = 0; i < EBSE_PAGE_VALUES; i++) {
            uint32_t word;
            memcpy(&word, &values[page * EBSE_PAGE_VALUES + i], sizeof word);
            ebse_put_bits(frame.data, HEADER_BITS + EBSE_PAGE_BITS + 32 * i, 32, word);
        }
        ebse_receive(&node, &frame, now_us);
    }
}

/* Half of these get past the checks of length, sequence and tick. */
static void forge_frame(void) {
    const int number = (int)below(below(2) ? EBSE_DATA_MESSAGES + 4 * EBSE_AGENTS : EBSE_ID_COUNT);
    ebse_frame frame = {EBSE_FIRST_ID + (uint32_t)number, (uint8_t)below(256), {0}};
    int sender = 0;
    const int kind = ebse_kind_of(number, &sender);
    for (int i = 0; i < EBSE_FRAME_BYTES; i++) {
        frame.data[i] = (uint8_t)below(256);
    }
    if (kind >= 0 && below(2)) {
        const ebse_frame model = numbered(ROUND, sender, node.tick + 3 - below(1U << below(9)));
        frame.length = (uint8_t)ebse_length_of(number);
        memcpy(frame.data, model.data, 2);
        frame.data[0] = kind == SYNC || kind == REQUEST ? EBSE_TAG : frame.data[0];
        frame.data[1] = kind == REQUEST ? EBSE_RANK : frame.data[1];
        if (kind == HEARTBEAT) {
            frame.data[2] = (uint8_t)((frame.data[2] & 0xC0) | (node.tick >> 8 & 0x3F));
            frame.data[3] = EBSE_PRINT & 0xFF;
            frame.data[4] = EBSE_PRINT >> 8;
        }
    }
    (below(8) ? ebse_receive : ebse_sent)(&node, &frame, now_us);
}

/* The sync frames and heartbeats of a network whose time is that much later. */
static void shift_time(ebse_frame *frame, uint64_t ticks) {
    int sender = 0;
    const int kind = ebse_kind_of((int)(frame->id - EBSE_FIRST_ID), &sender);
    uint64_t word;
    memcpy(&word, frame->data, sizeof word);
    if (kind == SYNC) {
        word += ticks / EBSE_EXACT_TICKS * EBSE_EXACT_US << 13;
    } else if (kind != REQUEST) {
        const uint64_t mask = (kind == HEARTBEAT ? 0x3FFFU : (1U << EBSE_TICK_BITS) - 1) << 8;
        word =
            (word & ~mask) | ((word + (ticks / EBSE_EXACT_TICKS * EBSE_EXACT_TICKS << 8)) & mask);
    }
    memcpy(frame->data, &word, sizeof word);
}

static void play(const recorded *frames, size_t count) {
    ebse_real inputs[EBSE_SOME(EBSE_OWN_INPUTS)];
    uint32_t offset_us = any();
    uint64_t shift = 0;
    rarity = 2U << below(10);
    in_mailboxes = 0;
    now_us = offset_us + frames[0].time_us;
    ebse_start(&node, now_us, (uint16_t)any(), (int)below(5));
    for (const recorded *each = frames; each < frames + count; each++) {
        ebse_frame frame = {each->id, each->length, {0}};
        memcpy(frame.data, each->data, each->length);
        if (now_and_then(50)) { /* a stall, and at times the clock jumps too */
            offset_us += below(2) ? 0 : below((uint64_t)1 << below(33));
            now_us = offset_us + each->time_us;
            wake();
        }
        run_until(offset_us + each->time_us);
        shift = now_and_then(100) ? ((uint64_t)any() << 8) >> below(41) : shift;
        shift_time(&frame, shift);
        if (now_and_then(1)) {
            frame.data[below(EBSE_FRAME_BYTES)] ^= (uint8_t)(1U << below(8));
        }
        for (uint32_t copies = now_and_then(1) ? below(3) : 1; copies; copies--) {
            ebse_receive(&node, &frame, now_us - (now_and_then(2) ? below(1U << below(32)) : 0));
        }
        for (uint32_t forged = now_and_then(2) ? 1U << below(below(11)) : 0; forged; forged--) {
            forge_frame();
        }
        if (now_and_then(10)) {
            forge_state(below(2) ? 0 : (int)below(EBSE_AGENTS));
        }
        ebse_set_link(&node, !now_and_then(10));
    }
    ebse_leave(&node, inputs);
    ebse_transmit(&node, put_in_mailbox, NULL);
}

int main(int count, char **arguments) {
    static recorded frames[20000];
    FILE *file = count == 4 ? fopen(arguments[1], "rb") : NULL;
    assert(file);
    const size_t length = fread(frames, sizeof *frames, sizeof frames / sizeof *frames, file);
    (void)fclose(file);
    for (long seed = atol(arguments[2]); seed < atol(arguments[3]); seed++) {
        state = (uint64_t)seed * 0x9E3779B97F4A7C15U;
        (void)fprintf(stderr, "%ld ", seed);
        play(frames, length);
    }
    printf("%ld\n", running_ticks);
    return 0;
}
