/* Builds values from a JSON text that json_scan.c has validated, one level at a time. */
#include "runtime.h"

#include <math.h>

#define LARGEST_GLANCED 32 /* members */
#define MOST_GLANCES 4

typedef struct {
    Document *document;
    const char *bytes;
    uint32_t at, end;
    uint32_t next_node;
    bool is_data;
} Reader;

static Node *node_of(Unread unread) {
    return (Node *)unread.document->nodes->bytes + unread.node;
}

Value unread_container(Unread unread, bool is_data) {
    Node *node = node_of(unread);
    if (unread.document->text->bytes[node->start] == '[') {
        List *list = allocate(KIND_LIST, sizeof(List));
        list->object.is_data = is_data;
        list->length = node->count;
        list->unread = unread;
        return value_of(list);
    }
    Dict *dict = allocate(KIND_DICT, sizeof(Dict));
    dict->object.is_data = is_data;
    dict->length = node->count; /* too high if a key repeats, but right about being empty */
    dict->unread = unread;
    return value_of(dict);
}

static uint32_t read_hex(const char *digits) {
    uint32_t number = 0;
    for (int i = 0; i < 4; i++)
        number = number << 4 | (digits[i] <= '9' ? digits[i] - '0' : (digits[i] | 0x20) - 'a' + 10);
    return number;
}

static uint32_t read_escape(Reader *reader) {
    char escaped = reader->bytes[reader->at + 1];
    reader->at += 2;
    if (escaped != 'u') {
        static const char letters[] = "bfnrt";
        const char *letter = strchr(letters, escaped);
        return letter ? "\b\f\n\r\t"[letter - letters] : escaped;
    }
    uint32_t first = read_hex(reader->bytes + reader->at);
    reader->at += 4;
    const char *next = reader->bytes + reader->at;
    if ((first & 0xfc00) != 0xd800 || next[0] != '\\' || next[1] != 'u')
        return first;
    uint32_t second = read_hex(next + 2);
    if ((second & 0xfc00) != 0xdc00)
        return first;
    reader->at += 6;
    return 0x10000 + ((first & 0x3ff) << 10 | (second & 0x3ff));
}

static Value read_string(Reader *reader) {
    uint32_t start = reader->at + 1;
    reader->at = json_plain_run(reader->bytes, start, reader->end);
    if (reader->bytes[reader->at] == '"')
        return substring(reader->document->text, start, reader->at++);
    Buffer decoded = {0};
    for (;;) {
        put_bytes(&decoded, reader->bytes + start, reader->at - start);
        if (reader->bytes[reader->at] == '"')
            break;
        put_code_point(&decoded, read_escape(reader));
        start = reader->at;
        reader->at = json_plain_run(reader->bytes, start, reader->end);
    }
    reader->at++;
    return buffer_finish(&decoded, KIND_STRING);
}

static Value keep_text(const Reader *reader, uint32_t start, Kind kind) {
    NumberText *number = allocate_raw(kind, sizeof(NumberText));
    number->text = as_string(substring(reader->document->text, start, reader->at));
    return value_of(number);
}

ALWAYS_INLINE char peek(const Reader *reader) {
    return reader->at < reader->end ? reader->bytes[reader->at] : 0;
}

/* Appends digits to `digits`, which is meaningless past 19 of them, and returns their count. */
static uint32_t read_digits(Reader *reader, uint64_t *digits) {
    uint32_t start = reader->at, at = start;
    uint64_t number = *digits;
    for (; at < reader->end && reader->bytes[at] >= '0' && reader->bytes[at] <= '9'; at++)
        number = number * 10 + (reader->bytes[at] - '0');
    *digits = number;
    reader->at = at;
    return at - start;
}

static Value read_number(Reader *reader) {
    uint32_t start = reader->at;
    bool negative = peek(reader) == '-';
    reader->at += negative;
    if (peek(reader) == 'I') {
        reader->at += strlen("Infinity");
        return make_float(negative ? -INFINITY : INFINITY);
    }
    uint64_t digits = 0;
    uint32_t whole = read_digits(reader, &digits), places = 0;
    if (peek(reader) == '.') {
        reader->at++;
        places = read_digits(reader, &digits);
    }
    if ((peek(reader) | 0x20) == 'e') {
        reader->at += 2; /* and a sign or the first digit */
        read_digits(reader, &digits);
        return keep_text(reader, start, KIND_FLOAT);
    }
    if (places == 0) {
        if (whole > 19 || digits > (uint64_t)INT64_MAX + negative)
            return keep_text(reader, start, KIND_HUGE_INT);
        return make_int(negative ? -digits : digits);
    }
    if (whole + places > 15 || (places > 1 && digits % 10 == 0))
        return keep_text(reader, start, KIND_FLOAT);
    double scale = 1;
    while (places--)
        scale *= 10;
    double number = digits / scale;
    if (number < 1e-4 && digits != 0) /* it would be written back with an exponent */
        return keep_text(reader, start, KIND_FLOAT);
    return make_float(negative ? -number : number);
}

static Value read_word(Reader *reader, const char *word, Value value) {
    reader->at += strlen(word);
    return value;
}

static void skip_to_value(Reader *reader) {
    for (char c; (c = reader->bytes[reader->at]) == ',' || c == ':' || c <= ' ';)
        reader->at++;
}

static Value read_value(Reader *reader) {
    skip_to_value(reader);
    switch (reader->bytes[reader->at]) {
    case '"':
        return read_string(reader);
    case '[':
    case '{': {
        Unread unread = {reader->document, reader->next_node};
        reader->at = node_of(unread)->end + 1;
        reader->next_node = node_of(unread)->after;
        return unread_container(unread, reader->is_data);
    }
    case 't':
        return read_word(reader, "true", TRUE);
    case 'f':
        return read_word(reader, "false", FALSE);
    case 'n':
        return read_word(reader, "null", NONE);
    case 'N':
        return read_word(reader, "NaN", make_float(NAN));
    default:
        return read_number(reader);
    }
}

static Reader reader_inside(Unread unread, const Object *container) {
    String *source = unread.document->text;
    return (Reader){unread.document, source->bytes,   node_of(unread)->start + 1,
                    source->size,    unread.node + 1, container->is_data};
}

void read_list(List *list) {
    Reader reader = reader_inside(list->unread, &list->object);
    list->unread.document = NULL;
    list->storage = new_blob((uint64_t)list->length * sizeof(Value));
    list->items = (Value *)list->storage->bytes;
    list->capacity = list->length;
    for (uint32_t i = 0; i < list->length; i++)
        list->items[i] = read_value(&reader);
}

void read_dict(Dict *dict) {
    Reader reader = reader_inside(dict->unread, &dict->object);
    uint32_t count = dict->length;
    dict->unread.document = NULL;
    provide_entries(dict, count);
    while (count--) {
        Value key = read_value(&reader);
        dict_set(value_of(dict), key, read_value(&reader));
    }
}

/* Answers a lookup from a dict's text without building the dict, which saves most of the work on
 * a row of which only a field or two is read. UNBOUND means that it is better built after all. */
Value glance_at_dict(Dict *dict, const String *key) {
    Node *node = node_of(dict->unread);
    if (node->count > LARGEST_GLANCED || dict->glances++ >= MOST_GLANCES)
        return UNBOUND;
    Reader reader = reader_inside(dict->unread, &dict->object);
    const uint32_t *keys = (uint32_t *)reader.document->keys->bytes + node->keys;
    for (uint32_t i = node->count;
         i-- > 0;) { /* backwards, since the last of two equal keys wins */
        if (keys[i] & ESCAPED_KEY)
            return UNBOUND;
        const char *written = reader.bytes + keys[i];
        if (key->size > 0 && written[0] != key->bytes[0])
            continue;
        uint32_t same = 0;
        while (same < key->size && written[same] != '"' && written[same] == key->bytes[same])
            same++;
        if (same < key->size || written[same] != '"')
            continue;
        reader.at = keys[i] + same + 1;
        skip_to_value(&reader);
        /* A container has to be the same object each time. */
        return peek(&reader) == '[' || peek(&reader) == '{' ? UNBOUND : read_value(&reader);
    }
    return UNDEFINED;
}

static Value read_text(String *source, bool is_data, JsonFault *fault) {
    Document *document = allocate(KIND_DOCUMENT, sizeof(Document));
    document->text = source;
    document->verbatim = is_data;
    *fault = json_scan(document);
    Reader reader = {document, source->bytes, 0, source->size, 0, is_data};
    return fault->message ? UNBOUND : read_value(&reader);
}

/* Strict JSON from the host. On a fault nothing is raised, and the result is UNBOUND. */
Value json_read_data(String *source, JsonFault *fault) {
    return read_text(source, true, fault);
}

/* JSON that the compiler wrote. */
NATIVE Value json_constant(Value source) {
    JsonFault fault;
    return json_read_data(as_string(source), &fault);
}

/* Python's json.loads, which also takes NaN and Infinity. */
NATIVE Value json_loads(Value source) {
    String *string = as_string(source);
    JsonFault fault;
    Value value = read_text(string, false, &fault);
    if (value)
        return value;
    uint32_t line = 1, line_start = 0;
    for (uint32_t at = 0; at < fault.offset; at++) {
        if (string->bytes[at] == '\n') {
            line++;
            line_start = at + 1;
        }
    }
    return raise_error("JSONDecodeError", "%s: line %d column %d (char %d)", fault.message, line,
                       count_characters(string, line_start, fault.offset) + 1,
                       count_characters(string, 0, fault.offset));
}
