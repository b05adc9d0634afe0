#include "base/codec.h"

void put8(GByteArray *out, uint8_t value)
{
    g_byte_array_append(out, &value, 1);
}

void put32(GByteArray *out, uint32_t value)
{
    uint8_t bytes[sizeof value];
    store32(bytes, value);
    g_byte_array_append(out, bytes, sizeof bytes);
}

void put64(GByteArray *out, uint64_t value)
{
    uint8_t bytes[sizeof value];
    store64(bytes, value);
    g_byte_array_append(out, bytes, sizeof bytes);
}

void put_text(GByteArray *out, const char *text)
{
    const size_t length = strlen(text);
    g_assert(length <= UINT8_MAX);
    put8(out, (uint8_t)length);
    g_byte_array_append(out, (const uint8_t *)text, (guint)length);
}

struct decoder decoder_of(GBytes *bytes)
{
    struct decoder in = {0};
    in.next = g_bytes_get_data(bytes, &in.left);
    return in;
}

const uint8_t *get_bytes(struct decoder *in, size_t length)
{
    if (in->failed || length > in->left) {
        in->failed = true;
        return NULL;
    }
    const uint8_t *bytes = in->next;
    in->next += length;
    in->left -= length;
    return bytes;
}

uint8_t get8(struct decoder *in)
{
    const uint8_t *bytes = get_bytes(in, 1);
    return bytes ? *bytes : 0;
}

uint32_t get32(struct decoder *in)
{
    const uint8_t *bytes = get_bytes(in, sizeof(uint32_t));
    return bytes ? load32(bytes) : 0;
}

uint64_t get64(struct decoder *in)
{
    const uint8_t *bytes = get_bytes(in, sizeof(uint64_t));
    return bytes ? load64(bytes) : 0;
}

void get_text(struct decoder *in, char *text, size_t capacity)
{
    const size_t length = get8(in);
    const uint8_t *bytes = get_bytes(in, length);
    text[0] = '\0';
    if (!bytes || length >= capacity || memchr(bytes, '\0', length)) {
        in->failed = true;
        return;
    }
    memcpy(text, bytes, length);
    text[length] = '\0';
}

uint32_t get_count(struct decoder *in, size_t item_bytes)
{
    const uint32_t count = get32(in);
    if (count > in->left / item_bytes)
        in->failed = true;
    return in->failed ? 0 : count;
}
