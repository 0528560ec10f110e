"""Readers of the standard layouts of health records: MEDS and the OMOP Common Data Model."""
