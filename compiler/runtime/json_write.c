/* Writes JSON in two manners: for the host, where whatever was only passed on keeps its original
 * text, and as Python's json.dumps. */
#include "runtime.h"

#include <math.h>

typedef struct {
    Buffer *out;
    bool for_host;
    bool ascii_only, sort_keys, allow_non_finite;
    Value indent; /* a string, or None for one line */
    String *item_separator, *key_separator;
    Value fallback; /* a function for values that JSON cannot hold, or None */
} Writer;

static void put_escape(Buffer *out, uint32_t code_point) {
    static const char characters[] = "\"\\\b\f\n\r\t";
    const char *known = code_point && code_point < 0x80 ? strchr(characters, code_point) : NULL;
    if (known) {
        put_char(out, '\\');
        put_char(out, "\"\\bfnrt"[known - characters]);
    } else if (code_point >= 0x10000) {
        put_escape(out, 0xd800 | (code_point - 0x10000) >> 10);
        put_escape(out, 0xdc00 | (code_point & 0x3ff));
    } else {
        put_text(out, "\\u");
        put_hex(out, code_point, 4);
    }
}

/* The end of the bytes from `at` on that can be copied as they are. */
static uint32_t literal_run(const Writer *writer, const String *string, uint32_t at) {
    const uint8_t *bytes = (const uint8_t *)string->bytes;
    if (writer->ascii_only) {
        while (at < string->size && bytes[at] >= ' ' && bytes[at] < 0x7f && bytes[at] != '"' &&
               bytes[at] != '\\')
            at++;
        return at;
    }
    uint32_t end = json_plain_run(string->bytes, at, string->size);
    /* The host takes only real UTF-8, which has no surrogates. Those start with ED A0 to ED BF. */
    for (const uint8_t *lead; writer->for_host && (lead = memchr(bytes + at, 0xed, end - at));) {
        if (lead[1] >= 0xa0)
            return lead - bytes;
        at = lead - bytes + 1;
    }
    return end;
}

static void write_string(const Writer *writer, const String *string) {
    put_char(writer->out, '"');
    for (uint32_t at = 0; at < string->size;) {
        uint32_t end = literal_run(writer, string, at);
        put_bytes(writer->out, string->bytes + at, end - at);
        at = end;
        if (at < string->size)
            put_escape(writer->out, next_character(string, &at));
    }
    put_char(writer->out, '"');
}

static bool write_float(const Writer *writer, double number) {
    if (isfinite(number))
        put_float(writer->out, number);
    else if (writer->allow_non_finite)
        put_text(writer->out, isnan(number) ? "NaN" : number < 0 ? "-Infinity" : "Infinity");
    else
        return raise_error("ValueError", "Out of range float values are not JSON compliant");
    return true;
}

static void start_line(const Writer *writer, int depth) {
    if (writer->indent == NONE)
        return;
    put_char(writer->out, '\n');
    while (depth--)
        put_string(writer->out, as_string(writer->indent));
}

static bool write_value(const Writer *writer, Value value, int depth);

/* The string that stands for a dict's key. */
Value json_key(Value key) {
    if (is_string(key))
        return key;
    if (!is_number(key) && key != NONE)
        return raise_error("TypeError", "keys must be str, int, float, bool or None, not %t", key);
    Buffer out = {0};
    TRY(write_value(&(Writer){.out = &out, .allow_non_finite = true}, key, 0));
    return buffer_finish(&out, KIND_STRING);
}

static bool write_members(const Writer *writer, Value container, int depth) {
    bool is_dict = has_kind(container, KIND_DICT);
    Value sequence = list_of_items(container);
    TRY(sequence);
    if (is_dict && writer->sort_keys)
        TRY(list_sort(sequence, sequence, FALSE));
    List *members = as_list(sequence);
    put_char(writer->out, is_dict ? '{' : '[');
    for (uint32_t i = 0; i < members->length; i++) {
        if (i > 0)
            put_string(writer->out, writer->item_separator);
        start_line(writer, depth + 1);
        Value member = members->items[i];
        if (is_dict) {
            Value key = json_key(member);
            TRY(key);
            write_string(writer, as_string(key));
            put_string(writer->out, writer->key_separator);
            TRY(member = get_item(container, member));
        }
        TRY(write_value(writer, member, depth + 1));
    }
    if (members->length > 0)
        start_line(writer, depth);
    put_char(writer->out, is_dict ? '}' : ']');
    return true;
}

static bool write_container(const Writer *writer, Value container, Unread unread, int depth) {
    if (!writer->for_host || !unread.document || !unread.document->verbatim)
        return write_members(writer, container, depth);
    Node *node = (Node *)unread.document->nodes->bytes + unread.node;
    put_bytes(writer->out, unread.document->text->bytes + node->start, node->end + 1 - node->start);
    return true;
}

static bool write_substitute(const Writer *writer, Value value, int depth) {
    if (writer->fallback == NONE)
        return raise_error("TypeError", "Object of type %t is not JSON serializable", value);
    Value substitute = call_back(writer->fallback, &value, 1);
    TRY(substitute);
    if (substitute == value)
        return raise_error("ValueError", "Circular reference detected");
    return write_value(writer, substitute, depth);
}

static bool write_value(const Writer *writer, Value value, int depth) {
    if (depth > MAX_DEPTH)
        return raise_error("ValueError", "Circular reference detected, or nesting deeper than %d",
                           MAX_DEPTH);
    switch (kind_of(value)) {
    case KIND_NONE:
    case KIND_UNDEFINED:
        put_text(writer->out, "null");
        return true;
    case KIND_BOOL:
        put_text(writer->out, value == TRUE ? "true" : "false");
        return true;
    case KIND_INT:
    case KIND_HUGE_INT:
        return put_repr(writer->out, value);
    case KIND_FLOAT:
        if (is_plain_float(value) || !writer->for_host)
            return write_float(writer, float_of(value));
        put_string(writer->out, ((NumberText *)address_of(value))->text);
        return true;
    case KIND_STRING:
        write_string(writer, as_string(value));
        return true;
    case KIND_LIST:
    case KIND_TUPLE:
        return write_container(writer, value, ((List *)address_of(value))->unread, depth);
    case KIND_DICT:
        return write_container(writer, value, ((Dict *)address_of(value))->unread, depth);
    default:
        return write_substitute(writer, value, depth);
    }
}

bool put_json(Buffer *buffer, Value value) {
    static String comma = {.size = 1, .bytes = ","}, colon = {.size = 1, .bytes = ":"};
    Writer writer = {.out = buffer,
                     .for_host = true,
                     .indent = NONE,
                     .item_separator = &comma,
                     .key_separator = &colon,
                     .fallback = NONE};
    return write_value(&writer, value, 0);
}

NATIVE Value json_for_host(Value value) {
    Buffer out = {0};
    TRY(put_json(&out, value));
    return buffer_finish(&out, KIND_STRING);
}

NATIVE Value json_dumps(Value value, Value indent, Value item_separator, Value key_separator,
                        Value sort_keys, Value ascii_only, Value allow_non_finite, Value fallback) {
    if (!is_string(item_separator) || !is_string(key_separator) ||
        (indent != NONE && !is_string(indent)))
        return raise_error("TypeError", "the indent and the separators must be str");
    Buffer out = {0};
    Writer writer = {.out = &out,
                     .ascii_only = truthy(ascii_only),
                     .sort_keys = truthy(sort_keys),
                     .allow_non_finite = truthy(allow_non_finite),
                     .indent = indent,
                     .item_separator = as_string(item_separator),
                     .key_separator = as_string(key_separator),
                     .fallback = fallback};
    TRY(write_value(&writer, value, 0));
    return buffer_finish(&out, KIND_STRING);
}
