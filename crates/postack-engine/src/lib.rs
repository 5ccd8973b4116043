//! The loops that postack's producer and consumer share.
