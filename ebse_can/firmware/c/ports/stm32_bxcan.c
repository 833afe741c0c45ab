/* The names of the registers and their bits are those of ST's reference manuals, such as RM0090. */

#include "stm32_bxcan.h"

#include <string.h>

#if EBSE_FD
#error "bxCAN has no CAN FD. Remove bus.fd from the network file, or write a port to FDCAN."
#endif

typedef struct {
    uint32_t IR, DTR, DLR, DHR;
} mailbox;

typedef struct {
    uint32_t MCR, MSR, TSR, RF0R, RF1R, IER, ESR, BTR, gap0[88];
    mailbox tx[3], rx[2];
    uint32_t gap1[12], FMR, FM1R, gap2, FS1R, gap3, FFA1R, gap4, FA1R, gap5[8], F0R1, F0R2;
} bxcan;

enum { MCR_INRQ = 0x1, MCR_TXFP = 0x4, MCR_ABOM = 0x40, MSR_INAK = 0x1, MSR_SLAK = 0x2 };
enum { TSR_RQCP = 0x1, TSR_TXOK = 0x2, TSR_TME = 0x4000000, RF0R_FMP = 0x3, RF0R_RFOM = 0x20 };
enum { IER_TMEIE = 0x1, IER_FMPIE0 = 0x2, ESR_BOFF = 0x4, FMR_FINIT = 0x1, DTR_DLC = 0xF };
enum { IR_TXRQ = 0x1, IR_RTR = 0x2, IR_IDE = 0x4, ID_SHIFT = EBSE_EXTENDED_IDS ? 3 : 21 };
enum { ID_FORMAT = EBSE_EXTENDED_IDS ? IR_IDE : 0, MAILBOXES = 3, PATIENCE_US = 100000 };
enum { EVENTS = 64 }; /* a power of two, and more than can come during the longest tick */

typedef struct {
    ebse_frame frame;
    uint32_t stamp_us;
    bool is_ours;
} event;

static ebse_node node;
static volatile bxcan *can;
static volatile event events[EVENTS];
static volatile uint32_t events_put, events_taken;

/* The sample point is as near to 87.5% as whole time quanta allow. */
static bool set_bit_rate(uint32_t clock_hz) {
    for (uint32_t quanta = 19; quanta >= 8; quanta--) {
        const uint32_t prescaler = clock_hz / (quanta * EBSE_BITRATE);
        const uint32_t after = (quanta + 4) / 8;
        if (prescaler * quanta * EBSE_BITRATE == clock_hz && prescaler - 1 < 1024) {
            can->BTR = (after - 1) << 24 | (after - 1) << 20 | (quanta - after - 2) << 16 |
                       (prescaler - 1);
            return true;
        }
    }
    return false;
}

bool bxcan_start(volatile void *registers, uint32_t clock_hz, uint16_t random) {
    const uint32_t began_us = board_micros();
    can = (volatile bxcan *)registers;
    can->MCR = MCR_INRQ;
    while ((can->MSR & (MSR_INAK | MSR_SLAK)) != MSR_INAK) {
        if (board_micros() - began_us > PATIENCE_US) {
            return false;
        }
    }
    if (!set_bit_rate(clock_hz)) {
        return false;
    }
    /* Filter bank 0, as one 32-bit mask, lets all data frames of our ID format into FIFO 0. */
    can->FMR |= FMR_FINIT;
    can->FA1R &= ~1U;
    can->FM1R &= ~1U;
    can->FFA1R &= ~1U;
    can->FS1R |= 1U;
    can->F0R1 = ID_FORMAT;
    can->F0R2 = IR_IDE | IR_RTR;
    can->FA1R |= 1U;
    can->FMR &= ~(uint32_t)FMR_FINIT;
    can->IER = IER_TMEIE | IER_FMPIE0;
    can->MCR = MCR_TXFP | MCR_ABOM; /* send in the order given, and come back after bus-off */
    ebse_start(&node, board_micros(), random, MAILBOXES);
    return true;
}

/* With no room the frame is lost, which the protocol repairs. */
static void put_aside(const volatile mailbox *box, bool is_ours) {
    const uint32_t id = box->IR >> ID_SHIFT;
    if (id - EBSE_FIRST_ID < EBSE_ID_COUNT && events_put - events_taken < EVENTS) {
        const uint32_t words[2] = {box->DLR, box->DHR};
        event each = {{id, (uint8_t)(box->DTR & DTR_DLC), {0}}, board_micros(), is_ours};
        memcpy(each.frame.data, words, sizeof words);
        events[events_put % EVENTS] = each;
        events_put++;
    }
}

void bxcan_interrupt(void) {
    for (int i = 0; i < MAILBOXES; i++) {
        const uint32_t status = can->TSR >> 8 * i;
        if (status & TSR_RQCP) {
            if (status & TSR_TXOK) {
                put_aside(&can->tx[i], true);
            }
            can->TSR = (uint32_t)TSR_RQCP << 8 * i;
        }
    }
    while (can->RF0R & RF0R_FMP) {
        put_aside(&can->rx[0], false);
        can->RF0R = RF0R_RFOM;
        while (can->RF0R & RF0R_RFOM) {
        }
    }
}

/* A mailbox is free once the interrupt has seen its last frame off. */
static bool put_in_mailbox(void *context, const ebse_frame *frame) {
    const uint32_t status = can->TSR;
    uint32_t words[2];
    (void)context;
    memcpy(words, frame->data, sizeof words);
    for (int i = 0; i < MAILBOXES; i++) {
        if ((status >> i & TSR_TME) && !(status >> 8 * i & TSR_RQCP)) {
            can->tx[i].DTR = frame->length;
            can->tx[i].DLR = words[0];
            can->tx[i].DHR = words[1];
            can->tx[i].IR = frame->id << ID_SHIFT | ID_FORMAT | IR_TXRQ;
            return true;
        }
    }
    return false;
}

static void take_events(void) {
    for (const uint32_t last = events_put; events_taken != last; events_taken++) {
        const event each = events[events_taken % EVENTS];
        (each.is_ours ? ebse_sent : ebse_receive)(&node, &each.frame, each.stamp_us);
    }
}

void bxcan_step(void) {
    take_events();
    ebse_set_link(&node, !(can->ESR & ESR_BOFF));
    board_serve(&node, ebse_poll(&node, board_micros()));
    ebse_transmit(&node, put_in_mailbox, NULL);
}

void bxcan_leave(void) {
    const uint32_t began_us = board_micros();
    const uint32_t all_empty = (uint32_t)TSR_TME * ((1U << MAILBOXES) - 1);
    ebse_real inputs[EBSE_SOME(EBSE_OWN_INPUTS)];
    ebse_leave(&node, inputs);
    board_write(inputs, &node);
    while ((ebse_transmit(&node, put_in_mailbox, NULL) || (can->TSR & all_empty) != all_empty) &&
           board_micros() - began_us < PATIENCE_US) {
        take_events();
    }
}
