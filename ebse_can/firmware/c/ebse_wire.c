/* IDs, bits and counts. Fields are little-endian, from bit 0 on. */

#include "ebse_internal.h"

/* A field has 1 to 32 bits. */
uint32_t ebse_get_bits(const uint8_t *data, int at, int bits) {
    const uint8_t *byte = data + (unsigned)at / 8;
    uint32_t value = (uint32_t)*byte >> (unsigned)at % 8;
    for (int done = 8 - (at & 7); done < bits; done += 8) {
        value |= (uint32_t) * ++byte << done;
    }
    return value & UINT32_MAX >> (32 - bits);
}

/* The place must hold zeros. */
void ebse_put_bits(uint8_t *data, int at, int bits, uint32_t value) {
    uint8_t *byte = data + (unsigned)at / 8;
    value &= UINT32_MAX >> (32 - bits);
    if (value) { /* a field of zeros may lie past the frame's end */
        *byte |= (uint8_t)(value << (at & 7));
    }
    for (value >>= 8 - (at & 7); value; value >>= 8) {
        *++byte |= (uint8_t)value;
    }
}

/* The latest tick with these low bits that is at most LEAD_TICKS after the arrival. */
ebse_tick ebse_unwrap(uint32_t low, int bits, ebse_tick arrival) {
    const ebse_tick latest = arrival + LEAD_TICKS;
    return latest - (ebse_tick)(((uint32_t)latest - low) & (((uint32_t)1 << bits) - 1));
}

/* Dividing 64 bits is slow, and is needed only after a year or so. */
int32_t ebse_modulo(ebse_tick tick, int32_t period) {
    const int32_t rest = (int32_t)tick == tick ? (int32_t)tick % period
                                               : (int32_t)((uint64_t)tick % (uint32_t)period);
    return rest < 0 ? rest + period : rest;
}

int ebse_number_of(int kind, int rank) {
    return kind == HEARTBEAT ? EBSE_ID_COUNT - 1 - rank
                             : EBSE_DATA_MESSAGES + (kind - SYNC) * EBSE_AGENTS + rank;
}

/* -1 for a number of our block that is not in use. */
int ebse_kind_of(int number, int *sender) {
    if (number < EBSE_DATA_MESSAGES) {
        *sender = ebse_messages[number].sender;
        return ebse_messages[number].kind;
    }
    if (number >= EBSE_ID_COUNT - EBSE_AGENTS) {
        *sender = EBSE_ID_COUNT - 1 - number;
        return HEARTBEAT;
    }
    const int kind = SYNC + (number - EBSE_DATA_MESSAGES) / EBSE_AGENTS;
    *sender = (number - EBSE_DATA_MESSAGES) % EBSE_AGENTS;
    return kind <= STATE ? kind : -1;
}

int ebse_length_of(int number) {
    int sender = 0;
    switch (ebse_kind_of(number, &sender)) {
    case SYNC:
    case HEARTBEAT:
        return 8;
    case REQUEST:
        return 7;
    case ROUND:
        return (HEADER_BITS + 32 + 7) / 8;
    case STATE:
        return EBSE_STATE_BYTES;
    default:
        return ebse_messages[number].length;
    }
}

static int page_of(const ebse_message *message, const uint8_t *data) {
    return message->page_bits ? (int)ebse_get_bits(data, HEADER_BITS + 1, message->page_bits) : 0;
}

ebse_reader ebse_read(int number, const uint8_t *data) {
    const ebse_message *message = &ebse_messages[number];
    const ebse_span page = ebse_pages[message->pages.first + page_of(message, data)];
    const int at = HEADER_BITS + (message->page_bits ? 1 + message->page_bits : 0);
    const ebse_reader reader = {&ebse_fields[page.first], &ebse_fields[page.first + page.count],
                                at};
    return reader;
}

/* The value of the reader's field. It then moves on to the next. */
int32_t ebse_next(ebse_reader *reader, const uint8_t *data, bool is_signed) {
    const int bits = reader->field->bits;
    const int32_t sign = is_signed ? (int32_t)1 << (bits - 1) : 0;
    const int32_t raw = (int32_t)ebse_get_bits(data, reader->at, bits);
    reader->at += bits;
    reader->field++;
    return (raw ^ sign) - sign;
}

bool ebse_is_well_formed(int number, const ebse_frame *frame) {
    if (frame->length != ebse_length_of(number)) {
        return false;
    }
    if (number >= EBSE_DATA_MESSAGES) {
        return true;
    }
    const ebse_message *message = &ebse_messages[number];
    if (message->kind == CORRECTION) {
        return page_of(message, frame->data) < message->pages.count;
    }
    ebse_reader reader = ebse_read(number, frame->data);
    if (reader.field == reader.end) {
        return ebse_get_bits(frame->data, HEADER_BITS, 2) != NOT_STARTED;
    }
    while (reader.field < reader.end) {
        const int32_t top = ebse_channels[reader.field->index].top;
        if (ebse_next(&reader, frame->data, false) > top) {
            return false;
        }
    }
    return true;
}

ebse_real ebse_deviation(int channel, int32_t raw) {
    const ebse_channel *each = &ebse_channels[channel];
    return (ebse_real)(raw - each->zero) * each->resolution + each->rest;
}

/* NAN gives `low`. */
ebse_real ebse_clamp(ebse_real value, ebse_real low, ebse_real high) {
    if (value > high) {
        return high;
    }
    return value >= low ? value : low;
}

/* The nearest within the range. */
int32_t ebse_raw(int channel, ebse_real deviation) {
    const ebse_channel *each = &ebse_channels[channel];
    const ebse_real steps = ebse_clamp((deviation - each->rest) / each->resolution,
                                       (ebse_real)-each->zero, (ebse_real)(each->top - each->zero));
    const int32_t raw = each->zero + (int32_t)(steps + (steps < 0 ? REAL(-0.5) : REAL(0.5)));
    return MAX(0, MIN(raw, each->top));
}

ebse_real ebse_short_way(int output, ebse_real difference) {
    const ebse_real turn = ebse_channels[output].turn;
    return turn > 0 ? difference - turn * MATH(rint)(difference / turn) : difference;
}

/* The low 24 bits of the CRC-32 of a state. */
uint32_t ebse_digest(const float *values) {
    uint32_t crc = 0xFFFFFFFFU;
    for (int i = 0; i < EBSE_VALUES; i++) {
        uint32_t word = 0x7FC00000U;
        if (!isnan(values[i])) {
            memcpy(&word, &values[i], sizeof word);
        }
        crc ^= word;
        for (int bit = 0; bit < 32; bit++) {
            crc = crc >> 1 ^ (crc & 1U ? 0xEDB88320U : 0U);
        }
    }
    return ~crc & 0xFFFFFFU;
}
