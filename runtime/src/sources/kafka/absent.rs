//! Takes the Kafka source's place in a build without it. No config can hold one.

use std::collections::BTreeMap;

use super::{Intake, Source};
use crate::config::{ConfigError, Section};

pub enum KafkaConfig {}

impl KafkaConfig {
    pub fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        Err(section.needs_feature("kafka"))
    }

    pub fn open(&self, _: &str, _: &Intake) -> anyhow::Result<Source> {
        match *self {}
    }

    pub fn streams(&self) -> Vec<&str> {
        match *self {}
    }

    pub fn why_alone(&self, _: &BTreeMap<String, String>) -> Option<&String> {
        match *self {}
    }

    pub fn is_in_group_of(&self, _: &Self) -> bool {
        match *self {}
    }

    pub fn splits_topic_with(&self, _: &Self) -> Option<&String> {
        match *self {}
    }

    pub fn sharing(&self, _: &BTreeMap<String, String>) -> String {
        match *self {}
    }
}

impl std::fmt::Display for KafkaConfig {
    fn fmt(&self, _: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match *self {}
    }
}
