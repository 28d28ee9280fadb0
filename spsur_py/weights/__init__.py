"""Spatial weights: conversion, neighbours, files, log-determinants, traces and solves."""
