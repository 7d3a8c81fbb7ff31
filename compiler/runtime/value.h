/* How values are laid out in memory.
 *
 * A value is 64 bits. Small integers, floats and a few constants are held in those bits, and
 * everything else is the address of an object:
 *
 *     0000 0000 0000 000x    a constant, such as NONE
 *     0000 xxxx xxxx xxxx    an address
 *     0002 ... to fff2 ...   a float, with 2^49 added to its bits
 *     ffff xxxx xxxx xxxx    a 48-bit integer; wider ones are boxed
 *
 * The compiler writes constants and reads frames itself, so layout.py repeats the constants, the
 * first six kinds with their structs, and Frame. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* The runtime is built for size. This is for what must be fast all the same. */
#define ALWAYS_INLINE static inline __attribute__((always_inline))

typedef uint64_t Value;

#define RAISED ((Value)0)  /* as a result: an exception is pending */
#define UNBOUND ((Value)0) /* in a slot: nothing was stored yet */
#define NONE ((Value)1)
#define FALSE ((Value)2)
#define TRUE ((Value)3)
#define UNDEFINED ((Value)4) /* what a template gets for a missing name */
#define STOP ((Value)5)      /* the end of an iteration */

#define FIRST_ADDRESS ((Value)16)
#define FLOAT_OFFSET ((Value)1 << 49)
#define INT_TAG ((Value)0xffff << 48)

typedef enum {
    KIND_STRING = 1,
    KIND_BYTES,
    KIND_TUPLE,
    KIND_INT,
    KIND_FUNCTION,
    KIND_CLASS,
    KIND_LIST,
    KIND_DICT,
    KIND_SET,
    KIND_VIEW,
    KIND_RANGE,
    KIND_FLOAT,
    KIND_HUGE_INT,
    KIND_ITERATOR,
    KIND_FRAME,
    KIND_INSTANCE,
    KIND_EXCEPTION,
    KIND_FIBER,
    KIND_DOCUMENT,
    KIND_BLOB,
    KIND_NONE,
    KIND_BOOL,
    KIND_UNDEFINED,
} Kind;

typedef struct Object {
    uint32_t size; /* of the whole allocation */
    uint8_t kind;
    bool marked;
    bool is_data;        /* holds only JSON data, and nothing will change it: see data.c */
    struct Object *next; /* in the collector's work list, or in a free list */
} Object;

/* Storage that belongs to another object, which tells the collector what is in it. */
typedef struct {
    Object object;
    uint32_t used;
    _Alignas(8) char bytes[];
} Blob;

/* Text is UTF-8, in which lone surrogates are allowed. Bytes use the same struct. */
typedef struct {
    Object object;
    uint32_t size; /* in bytes */
    const char *bytes;
    Object *owner;   /* of the bytes, or NULL when they follow this struct */
    uint32_t length; /* in characters, or LENGTH_UNKNOWN */
    uint32_t hash;   /* 0 until computed */
} String;

#define LENGTH_UNKNOWN UINT32_MAX

/* An array or object in a JSON text. */
typedef struct {
    uint32_t start, end; /* offsets of its brackets */
    uint32_t count;      /* of its members */
    uint32_t after;      /* index of the first node that is not inside it */
    uint32_t keys;       /* of an object: where its keys start in the document's list of them */
} Node;

/* A JSON text that has been validated, with its nodes in the order in which they open. */
typedef struct {
    Object object;
    bool verbatim; /* any slice of the text is valid JSON output as it stands */
    String *text;
    Blob *nodes;
    Blob *keys; /* the offset of each object's keys, with ESCAPED_KEY added if it has an escape */
} Document;

#define ESCAPED_KEY (1u << 31)

/* A list or dict whose `document` is set has not been read from its JSON text yet. */
typedef struct {
    Document *document;
    uint32_t node;
} Unread;

/* Also a tuple. */
typedef struct {
    Object object;
    uint32_t length;
    Value *items;
    Blob *storage; /* of the items, or NULL when they follow this struct */
    uint32_t capacity;
    Unread unread;
} List;

typedef struct {
    Value key; /* UNBOUND once deleted */
    Value value;
} Entry;

/* Also a set. Entries keep the order of insertion. */
typedef struct {
    Object object;
    uint32_t length;
    Entry *entries;
    Blob *storage; /* the entries, then the index */
    uint32_t used, capacity;
    uint32_t live_start, live_end; /* the entries outside these have all been deleted */
    uint32_t *index;               /* hash table of 1 + entry number; small dicts have none */
    Unread unread;
    uint32_t glances; /* lookups that were answered from the text while it was unread */
} Dict;

typedef enum {
    PART_KEYS,
    PART_VALUES,
    PART_ITEMS,
} DictPart;

typedef struct {
    Object object;
    DictPart part;
    Value dict;
} View;

typedef struct {
    Object object;
    int64_t value;
} BoxedInt;

/* A JSON number that would not survive a trip through a double or an int64 keeps its text. */
typedef struct {
    Object object;
    String *text;
} NumberText;

typedef struct {
    Object object;
    int64_t start, stop, step;
} Range;

typedef struct {
    Object object;
    DictPart part;
    Value source;
    List *members; /* of a set, in the order to walk them */
    uint64_t position;
    uint64_t expected; /* length of the range or dict when the iteration began */
} Iterator;

typedef struct Frame Frame;
typedef Value (*Code)(Frame *);

enum {
    TAKES_MORE_POSITIONAL = 1,
    TAKES_MORE_KEYWORDS = 2,
    IS_GENERATOR = 4,
};

typedef struct {
    Object object;
    Code code;
    uint32_t slot_count;
    uint32_t positional_only, positional; /* counts; the other parameters are keyword-only */
    uint32_t flags;
    String *name;
    List *parameters; /* their names */
    List *defaults;   /* one for each parameter, UNBOUND where there is none */
    Frame *enclosing;
    Value self; /* of a bound method, else UNBOUND */
} Function;

/* The variables and temporaries of one call. They live on the heap and never in Wasm locals, so
 * a closure can capture them, a generator can pause, and the collector finds every root. */
struct Frame {
    Object object;
    uint32_t slot_count;
    Frame *enclosing;
    uint32_t site;      /* 1 + index into the source map; 0 in library code */
    uint32_t resume_at; /* where a paused generator goes on; 0 while it runs */
    Frame *caller;
    Code code; /* NULL once a generator has finished */
    bool running;
    Value slots[];
};

/* Classes are compared by name, so that the runtime needs no table of them. */
typedef struct {
    Object object;
    String *name;
    List *covers;         /* names of the class and its subclasses */
    List *methods;        /* name, function, name, function, ... */
    List *properties;     /* likewise */
    Function *factory;    /* makes a value of a built-in class; NULL for the others */
    Function *initialise; /* __init__, for the others */
    bool is_exception;
} Class;

typedef struct {
    Object object;
    Class *class;
    Value attributes;
} Instance;

typedef struct {
    Object object;
    uint32_t site;
    /* CPython would have carried on, so only a handler that names this very class may catch it.
     * Otherwise `except Exception` would turn one of our limits into a wrong answer. */
    bool is_limit;
    bool is_tool_error; /* its one argument is a finished message */
    Value name;
    Value arguments;
} Exception;

/* A step or a loop item that runs beside others. */
typedef struct Fiber {
    Object object;
    Frame *frame;
    struct Fiber *parent;
    struct Fiber *next_ready;
    uint32_t children; /* still running */
    bool waits_for_child;
    Value outcome; /* of its latest effect */
} Fiber;

ALWAYS_INLINE bool is_object(Value value) {
    return value >= FIRST_ADDRESS && value < FLOAT_OFFSET;
}

ALWAYS_INLINE void *address_of(Value value) {
    return (void *)(uintptr_t)value;
}

ALWAYS_INLINE Value value_of(const void *object) {
    return (Value)(uintptr_t)object;
}

ALWAYS_INLINE bool is_small_int(Value value) {
    return value >= INT_TAG;
}

ALWAYS_INLINE int64_t small_int_of(Value value) {
    return (int64_t)(value << 16) >> 16;
}

ALWAYS_INLINE bool is_plain_float(Value value) {
    return value >= FLOAT_OFFSET && value < INT_TAG;
}

ALWAYS_INLINE double plain_float_of(Value value) {
    double number;
    value -= FLOAT_OFFSET;
    memcpy(&number, &value, sizeof number);
    return number;
}

/* Small integers and unboxed floats, all of which a double holds exactly. */
ALWAYS_INLINE bool are_plain_numbers(Value left, Value right) {
    return left >= FLOAT_OFFSET && right >= FLOAT_OFFSET;
}

ALWAYS_INLINE double plain_number_of(Value value) {
    return is_small_int(value) ? small_int_of(value) : plain_float_of(value);
}

ALWAYS_INLINE Value make_float(double number) {
    Value bits = 0x7ff8000000000000; /* one NaN only, since the others' bits mean other things */
    if (number == number)
        memcpy(&bits, &number, sizeof bits);
    return bits + FLOAT_OFFSET;
}

ALWAYS_INLINE Value make_bool(bool truth) {
    return truth ? TRUE : FALSE;
}

ALWAYS_INLINE bool has_kind(Value value, Kind kind) {
    return is_object(value) && ((Object *)address_of(value))->kind == kind;
}

static inline Kind kind_of(Value value) {
    if (is_object(value))
        return ((Object *)address_of(value))->kind;
    if (is_small_int(value))
        return KIND_INT;
    if (value >= FLOAT_OFFSET)
        return KIND_FLOAT;
    if (value == TRUE || value == FALSE)
        return KIND_BOOL;
    return value == UNDEFINED ? KIND_UNDEFINED : KIND_NONE;
}
