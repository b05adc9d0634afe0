/*
 * Stands in for ISA-L's CRC, so that every checksum holds whatever a fuzzer has changed. The arrays
 * in bases/ were made with it preloaded.
 */
#include <isa-l/crc.h>

unsigned int crc32_iscsi(unsigned char *buffer, int len, unsigned int init_crc)
{
    (void)buffer, (void)len, (void)init_crc;
    return ~0x30fcedc0U; /* that of a sector of zeros, which the array knows by heart */
}
