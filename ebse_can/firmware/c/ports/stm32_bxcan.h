/* A port to the bxCAN peripheral, which the STM32 F0, F1, F3, F4, F7 and L4 have. It needs no
 * vendor library. It has run against a model of the registers, and not on a real chip.
 *
 *     switch on the peripheral's clock, and give it its two pins;
 *     if (!bxcan_start(CAN1, 42000000, (uint16_t)serial_number)) stop;
 *     enable its TX and RX0 interrupts, at one priority, and call bxcan_interrupt from both;
 *     for (;;) {
 *         bxcan_step();
 *         feed the watchdog;
 *     }
 */

#ifndef STM32_BXCAN_H
#define STM32_BXCAN_H

#include "board.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Yours to write: a timer at 1 MHz that runs through all 32 bits. A cycle counter that is divided
 * down does not, so on a chip with 16-bit timers chain two. The interrupt calls this too. */
uint32_t board_micros(void);

/* `registers` are those of CAN1, which owns the filters, and `clock_hz` is its bus clock. False if
 * the peripheral does not answer, or that clock cannot make the network's bit rate. */
bool bxcan_start(volatile void *registers, uint32_t clock_hz, uint16_t random);

/* It only stamps frames and puts them aside, so that a long tick loses none. */
void bxcan_interrupt(void);

/* Do what is due. Call it as often as you can. */
void bxcan_step(void);

/* Before you stop on purpose: apply the safe values, and tell the others. */
void bxcan_leave(void);

#ifdef __cplusplus
}
#endif

#endif
