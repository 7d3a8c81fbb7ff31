/* Strings and bytes: making them, and moving between characters and byte offsets. */
#include "runtime.h"

/* A shorter substring is copied, so that it does not keep a large text alive. */
#define SHORTEST_SLICE 64

static String *new_uninitialised(Kind kind, uint64_t size) {
    String *string = allocate_raw(kind, sizeof(String) + size);
    string->size = size;
    string->bytes = (char *)(string + 1);
    string->owner = NULL;
    string->length = LENGTH_UNKNOWN;
    string->hash = 0;
    return string;
}

Value new_string(Kind kind, const char *bytes, uint32_t size) {
    String *string = new_uninitialised(kind, size);
    memcpy(string + 1, bytes, size);
    return value_of(string);
}

static Value new_slice(Kind kind, const void *owner, const char *bytes, uint32_t size) {
    String *slice = new_uninitialised(kind, 0);
    slice->size = size;
    slice->bytes = bytes;
    slice->owner = (Object *)owner;
    return value_of(slice);
}

Value text(const char *c_string) {
    return new_slice(KIND_STRING, NULL, c_string, strlen(c_string));
}

static const Object *owner_of(const String *string) {
    return string->owner ? string->owner : &string->object;
}

Value substring(const String *string, uint32_t start, uint32_t end) {
    if (end - start < SHORTEST_SLICE)
        return new_string(string->object.kind, string->bytes + start, end - start);
    return new_slice(string->object.kind, owner_of(string), string->bytes + start, end - start);
}

/* The same bytes as the other kind of string. */
static Value recast(const String *string, Kind kind) {
    return new_slice(kind, owner_of(string), string->bytes, string->size);
}

/* A long result gets spare room. If `left` ends where its blob's used part ends, `right` goes
 * into that room, so `text += piece` in a loop takes linear time. */
Value concatenate(String *left, String *right) {
    Kind kind = left->object.kind;
    uint64_t size = (uint64_t)left->size + right->size;
    if (size < 256) {
        String *joined = new_uninitialised(kind, size);
        memcpy(joined + 1, left->bytes, left->size);
        memcpy((char *)(joined + 1) + left->size, right->bytes, right->size);
        return value_of(joined);
    }
    Blob *blob = left->owner && left->owner->kind == KIND_BLOB ? (Blob *)left->owner : NULL;
    const char *start = left->bytes;
    bool fits = blob && start + left->size == blob->bytes + blob->used &&
                right->size <= capacity_of(blob) - blob->used;
    if (!fits) {
        blob = new_blob(size + size / 4);
        start = memcpy(blob->bytes, left->bytes, left->size);
        blob->used = left->size;
    }
    memcpy(blob->bytes + blob->used, right->bytes, right->size);
    blob->used += right->size;
    Value joined = new_slice(kind, blob, start, size);
    if (left->length != LENGTH_UNKNOWN)
        as_string(joined)->length = left->length + string_length(right);
    return joined;
}

static bool is_continuation(char byte) {
    return (byte & 0xc0) == 0x80;
}

uint32_t count_characters(const String *string, uint32_t start, uint32_t end) {
    if (string->object.kind == KIND_BYTES || string->length == string->size)
        return end - start;
    uint32_t count = 0;
    for (uint32_t i = start; i < end; i++)
        count += !is_continuation(string->bytes[i]);
    return count;
}

uint32_t string_length(String *string) {
    if (string->length == LENGTH_UNKNOWN)
        string->length = count_characters(string, 0, string->size);
    return string->length;
}

uint32_t next_character(const String *string, uint32_t *offset) {
    uint32_t code_point = (uint8_t)string->bytes[(*offset)++];
    if (code_point < 0x80 || string->object.kind == KIND_BYTES)
        return code_point;
    int more = 1 + (code_point >= 0xe0) + (code_point >= 0xf0);
    code_point &= 0x3f >> more;
    while (more--)
        code_point = code_point << 6 | (string->bytes[(*offset)++] & 0x3f);
    return code_point;
}

uint32_t previous_character(const String *string, uint32_t *offset) {
    do
        (*offset)--;
    while (string->object.kind == KIND_STRING && is_continuation(string->bytes[*offset]));
    uint32_t start = *offset;
    return next_character(string, &start);
}

/* The last place looked up, so that indexing through non-ASCII text is linear, not quadratic. */
static struct {
    const String *string;
    uint32_t index, offset;
} cursor;

void forget_string_cursor(void) {
    cursor.string = NULL;
}

uint32_t offset_of_character(String *string, uint32_t index) {
    if (string_length(string) == string->size)
        return index;
    if (index == 0 || index == string->length)
        return index ? string->size : 0;
    if (cursor.string != string) {
        cursor.string = string;
        cursor.index = cursor.offset = 0;
    }
    for (; cursor.index < index; cursor.index++)
        next_character(string, &cursor.offset);
    for (; cursor.index > index; cursor.index--)
        previous_character(string, &cursor.offset);
    return cursor.offset;
}

/* The offset of the first `part` between two offsets, or -1. */
int64_t find_bytes(const String *string, const String *part, uint32_t start, uint32_t end) {
    if (part->size == 0)
        return start;
    for (uint32_t at = start; at + part->size <= end; at++) {
        if (string->bytes[at] == part->bytes[0] &&
            memcmp(string->bytes + at, part->bytes, part->size) == 0)
            return at;
    }
    return -1;
}

bool string_is(const String *string, const char *c_string) {
    for (uint32_t i = 0; i < string->size; i++) {
        if (c_string[i] == 0 || c_string[i] != string->bytes[i])
            return false;
    }
    return c_string[string->size] == 0;
}

bool expect_like(Value model, Value argument) {
    if (kind_of(model) == kind_of(argument))
        return true;
    if (has_kind(model, KIND_BYTES))
        return raise_error("TypeError", "a bytes-like object is required, not '%t'", argument);
    return raise_error("TypeError", "must be str, not %t", argument);
}

/* The size of the UTF-8 character at `bytes`; if it is malformed, minus the size to skip. */
static int measure_character(const uint8_t *bytes, uint32_t available) {
    uint8_t lead = bytes[0];
    if (lead < 0xc2 || lead > 0xf4)
        return lead < 0x80 ? 1 : -1;
    int size = 2 + (lead >= 0xe0) + (lead >= 0xf0);
    /* The second byte rules out overlong forms, surrogates and anything past U+10FFFF. */
    uint8_t low = lead == 0xe0 ? 0xa0 : lead == 0xf0 ? 0x90 : 0x80;
    uint8_t high = lead == 0xed ? 0x9f : lead == 0xf4 ? 0x8f : 0xbf;
    for (int i = 1; i < size; i++) {
        if ((uint32_t)i >= available || bytes[i] < low || bytes[i] > high)
            return -i;
        low = 0x80;
        high = 0xbf;
    }
    return size;
}

#define ASCII_BLOCK 128

ALWAYS_INLINE bool is_ascii_block(const char *bytes) {
    typedef uint64_t Chunk __attribute__((vector_size(16), aligned(1)));
    const Chunk *chunks = (const Chunk *)bytes;
    Chunk all = (chunks[0] | chunks[1]) | (chunks[2] | chunks[3]);
    all |= (chunks[4] | chunks[5]) | (chunks[6] | chunks[7]);
    return !((all[0] | all[1]) & 0x8080808080808080);
}

static uint32_t valid_run(const String *string, uint32_t at) {
    const char *bytes = string->bytes;
    const uint32_t end = string->size;
    while (at < end) {
        while (at + ASCII_BLOCK <= end && is_ascii_block(bytes + at))
            at += ASCII_BLOCK;
        uint32_t block_end = at + ASCII_BLOCK;
        while (at < block_end && at < end) {
            if ((uint8_t)bytes[at] < 0x80) {
                at++;
                continue;
            }
            int size = measure_character((const uint8_t *)bytes + at, end - at);
            if (size < 0)
                return at;
            at += size;
        }
    }
    return at;
}

/* `replacement` stands in for each malformed sequence. With None, the first one raises. */
NATIVE Value bytes_decode_utf8(Value bytes, Value replacement) {
    String *source = as_string(bytes);
    uint32_t end = valid_run(source, 0);
    if (end == source->size)
        return recast(source, KIND_STRING);
    if (replacement == NONE)
        return raise_error("UnicodeDecodeError", "'utf-8' codec can't decode byte in position %d",
                           end);
    Buffer decoded = {0};
    put_bytes(&decoded, source->bytes, end);
    while (end < source->size) {
        const uint8_t *malformed = (const uint8_t *)source->bytes + end;
        uint32_t start = end - measure_character(malformed, source->size - end);
        end = valid_run(source, start);
        put_string(&decoded, as_string(replacement));
        put_bytes(&decoded, source->bytes + start, end - start);
    }
    return buffer_finish(&decoded, KIND_STRING);
}

Value decode_leniently(Value bytes) {
    return bytes_decode_utf8(bytes, text("\xef\xbf\xbd"));
}

/* None if the text holds a surrogate. */
NATIVE Value str_encode_utf8(Value string) {
    String *source = as_string(string);
    return valid_run(source, 0) == source->size ? recast(source, KIND_BYTES) : NONE;
}

NATIVE Value bytes_from_ints(Value iterable) {
    TRY(iterable = list_of_items(iterable));
    List *items = as_list(iterable);
    Buffer bytes = {0};
    for (uint32_t i = 0; i < items->length; i++) {
        int64_t byte;
        TRY(expect_int(items->items[i], &byte));
        if (byte < 0 || byte > 255)
            return raise_error("ValueError", "bytes must be in range(0, 256)");
        put_char(&bytes, byte);
    }
    return buffer_finish(&bytes, KIND_BYTES);
}

NATIVE Value character_from_code(Value code) {
    int64_t code_point;
    TRY(expect_int(code, &code_point));
    if (code_point < 0 || code_point > 0x10ffff)
        return raise_error("ValueError", "chr() arg not in range(0x110000)");
    Buffer buffer = {0};
    put_code_point(&buffer, code_point);
    return buffer_finish(&buffer, KIND_STRING);
}

NATIVE Value code_of_character(Value character) {
    if (!is_string_or_bytes(character))
        return raise_error("TypeError", "ord() expected string of length 1, but %t found",
                           character);
    String *string = as_string(character);
    if (string_length(string) != 1)
        return raise_error("TypeError", "ord() expected a character, but string of length %d found",
                           string->length);
    uint32_t offset = 0;
    return make_int(next_character(string, &offset));
}
