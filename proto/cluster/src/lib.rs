//! What coordinators and nodes say to each other.
